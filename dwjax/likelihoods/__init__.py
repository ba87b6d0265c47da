"""The debiased Whittle, standard Whittle and exact Gaussian likelihoods."""
