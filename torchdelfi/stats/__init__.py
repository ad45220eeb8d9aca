"""Numerics that know nothing of inference: linear algebra, regression, mixtures and small networks."""
