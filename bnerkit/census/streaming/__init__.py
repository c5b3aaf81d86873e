"""Reading a population in two passes over its pieces, so that it need not fit in memory."""
