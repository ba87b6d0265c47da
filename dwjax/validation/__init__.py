"""Checks of a method and of a model: coverage studies, residuals and goodness of fit."""
