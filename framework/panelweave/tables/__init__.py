"""The tables that record a fit."""
