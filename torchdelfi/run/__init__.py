"""The one loop that plans simulations, takes their results and learns. `train` and `fit` drive it."""
