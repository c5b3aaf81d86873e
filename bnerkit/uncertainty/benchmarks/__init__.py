"""Benchmarking: moving estimates so that they add up to figures for larger areas."""
