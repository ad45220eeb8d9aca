"""The loop of rounds, and learning a model from simulations. `train`, `fit` and `Run` are here."""
