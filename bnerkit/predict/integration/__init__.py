"""Indicators of large areas under any law and transformation, without drawing their units."""
