"""The trained model: saving and loading it, and multiplying it by other likelihoods."""
