"""The config, and the steps of a fit."""
