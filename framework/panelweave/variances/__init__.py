"""The VarianceEstimator interface, and the variances that belong to no method."""
