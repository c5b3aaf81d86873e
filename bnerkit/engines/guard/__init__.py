"""The guard that holds every model's estimates against the survey."""
