"""Values, interfaces and the registry. NumPy only: pandas stops before here."""
