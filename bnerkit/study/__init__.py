"""Scenarios, and replicated studies of methods."""
