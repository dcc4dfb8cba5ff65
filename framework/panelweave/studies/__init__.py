"""Simulation studies and comparisons on real data."""
