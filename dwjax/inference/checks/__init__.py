"""Checks of a fitted model: the warnings of `infer`, the variogram, and the test of fit."""
