"""Data compression: the reduction of raw data to a few summary statistics."""
