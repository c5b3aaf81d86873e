"""Direct estimates, which use each area's own sample and no model."""
