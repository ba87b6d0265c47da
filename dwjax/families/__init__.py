"""Observation models for data that are not Gaussian, given the value of a latent Gaussian field."""
