"""Step 2: a Table with one row per unit and period."""
