"""This package holds the contract of a fitter, and the fitters that are built in."""
