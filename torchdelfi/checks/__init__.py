"""Checks of a posterior and of its simulations. Each returns findings as data."""
