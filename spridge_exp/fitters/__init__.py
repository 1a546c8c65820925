"""This package holds the contract of a fitter, and the four fitters that are built in."""
