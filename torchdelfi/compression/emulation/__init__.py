"""A Gaussian-process emulator of the mean of the features, with the covariance of their noise."""
