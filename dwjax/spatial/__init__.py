"""Covariances on a lattice or at sites, their solver, and the dense and Vecchia likelihoods."""
