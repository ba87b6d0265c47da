"""From a likelihood to a calibrated posterior: fit, adjust, sample."""
