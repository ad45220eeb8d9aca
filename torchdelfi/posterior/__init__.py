"""Posterior samples, densities and evidences from a learned likelihood, for one observation or many."""
