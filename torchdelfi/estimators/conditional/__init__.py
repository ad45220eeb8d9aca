"""Likelihoods that are conditional on known quantities and gaps."""
