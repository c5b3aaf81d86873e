"""Checks: of estimates against the survey, and of a fit against the plain twins."""
