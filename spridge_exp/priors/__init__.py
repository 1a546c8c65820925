"""Gaussian priors on the coefficients: the contract, and the built-in three."""
