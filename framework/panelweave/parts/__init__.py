"""What all parts share, the registry, and the interfaces that fill a method's slots."""
