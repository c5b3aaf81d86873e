"""Estimators to compare with the paper's. Each uses only public names, so you can copy it."""
