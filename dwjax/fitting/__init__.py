"""Starting values, the optimiser, and the maximum likelihood estimate."""
