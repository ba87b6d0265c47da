"""Whole jobs in one call: short recipes over the layers below."""
