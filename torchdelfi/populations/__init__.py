"""Hierarchical inference: the hyperparameters of a population of objects, from a model of one object."""
