"""Methods and weight learners that are made of others."""
