"""Getting simulations run: the workers, the requests for them, and the reduction of their results."""
