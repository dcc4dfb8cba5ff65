"""The built-in estimands. Each works with every method that gives the cells it needs."""
