"""Conditional density estimators, which learn the likelihood of the summaries from simulations."""
