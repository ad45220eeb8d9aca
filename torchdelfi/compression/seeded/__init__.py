"""Learning from simulations that share a seed (common random numbers), which show the mean without noise."""
