"""The values that flow between parts. All are frozen, and NumPy only."""
