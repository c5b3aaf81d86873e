"""`validate`, which holds a fit to the plain twins, and `compare_models`."""
