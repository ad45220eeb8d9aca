"""Likelihoods that are conditional on known quantities and on gaps (missing values)."""
