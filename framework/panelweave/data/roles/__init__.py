"""Step 3: columns and arrays as the parts of a Panel."""
