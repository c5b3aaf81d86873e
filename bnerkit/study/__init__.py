"""Validation and replicated studies."""
