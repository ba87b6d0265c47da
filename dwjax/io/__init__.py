"""Files: the formats that fields come in, and saved posteriors."""
