"""Periodograms, their expectations, circulant embeddings and simulation."""
