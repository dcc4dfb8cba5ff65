"""Cells as labels and numbers."""
