"""Comparing models: their probabilities, and the Bayes factors of the data."""
