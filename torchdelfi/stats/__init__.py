"""General numerical methods, independent of inference: linear algebra, regression, mixtures and small networks."""
