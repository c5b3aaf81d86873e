"""Comparisons, figures, pages and output files."""
