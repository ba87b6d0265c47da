"""Readers of delimited text: matrices and long tables."""
