"""Gaussian priors on the coefficients: the contract, its discovery and the built-in three."""
