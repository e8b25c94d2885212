"""Priors, predictors, and a specification turned into a PyMC model."""
