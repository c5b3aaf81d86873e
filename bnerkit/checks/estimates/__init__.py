"""Checks of estimates against the survey. Every call to ``predict`` runs them."""
