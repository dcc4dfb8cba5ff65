"""Step 1: a file or frame as a Table."""
