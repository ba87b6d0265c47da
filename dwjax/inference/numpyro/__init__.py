"""The likelihood inside a user's NumPyro model."""
