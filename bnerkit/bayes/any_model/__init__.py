"""Any PyMC model, as a law for the shared predictor. Start at `fit`."""
