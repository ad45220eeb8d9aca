"""The layout of a simulation, with its names and shapes, and the matching of other data to it."""
