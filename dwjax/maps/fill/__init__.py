"""Choose among models by held-out values, for `fill` and `cross_validate`."""
