"""How checks are declared and run. The checks themselves are plugins."""
