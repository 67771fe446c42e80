"""Distributions other than the normal, and the latent correlations that they need."""
