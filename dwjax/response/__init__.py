"""How the data arise from a latent Gaussian field: transforms and families."""
