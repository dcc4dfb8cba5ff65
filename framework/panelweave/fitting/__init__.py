"""From a config to a Result."""
