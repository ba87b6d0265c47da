"""Kriging and conditional draws, without a dense matrix."""
