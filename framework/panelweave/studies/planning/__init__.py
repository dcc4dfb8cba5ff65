"""Plans an experiment: which units to treat, and what effect it can detect."""
