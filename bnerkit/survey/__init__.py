"""From frames and files to arrays."""
