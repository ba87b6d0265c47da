"""Stationary covariance functions, their combinations and their parameters."""
