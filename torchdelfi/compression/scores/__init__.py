"""The scores that a user can ask for: of a known likelihood, or from simulations at one point."""
