"""Readers of formats that hold a grid as an array."""
