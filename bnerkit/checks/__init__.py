"""`validate`, and the plain twins that the fast code is held to."""
