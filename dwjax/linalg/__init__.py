"""Lag tables, circulants, neighbours, sparse factors and conjugate gradients."""
