"""Public data sets by name, pinned to the files that their sources publish."""
