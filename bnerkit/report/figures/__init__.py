"""The figures of `bnerkit.plots`."""
