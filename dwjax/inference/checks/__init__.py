"""Checks of a fitted model: residuals and the test of fit."""
