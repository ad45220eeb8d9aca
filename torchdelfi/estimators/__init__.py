"""Density estimators. Each one turns simulations into a likelihood of the summaries."""
