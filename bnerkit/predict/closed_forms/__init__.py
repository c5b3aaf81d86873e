"""Accelerators for the paper's normal law, which work from moments and draw no unit."""
