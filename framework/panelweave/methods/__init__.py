"""The Method interface, and the steps around every method's own fit."""
