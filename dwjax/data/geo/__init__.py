"""What a field's axes mean: coordinates, units, dates and reference systems."""
