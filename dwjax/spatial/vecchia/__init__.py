"""Vecchia's approximation: each value given a few earlier ones."""
