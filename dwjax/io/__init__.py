"""Readers and writers of data, maps and posteriors."""
