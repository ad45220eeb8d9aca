"""Score compressors that a user can request: from an analytic likelihood, or from simulations at one point."""
