"""What a field's values and axes mean: names, units and coordinates."""
