"""Repeats a fit on placebos, resamples and earlier starts."""
