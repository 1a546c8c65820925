"""This package holds the contract of a Gaussian prior, the built-in priors and their matrices."""
