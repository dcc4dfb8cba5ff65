"""What to estimate: the Estimand interface and the standard estimands."""
