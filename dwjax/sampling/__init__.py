"""Priors, Markov chains, and the posterior with its summary."""
