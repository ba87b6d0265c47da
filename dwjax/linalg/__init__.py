"""Covariances as tables, circulants and sparse factors, and the equations that they solve."""
