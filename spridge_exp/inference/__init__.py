"""This package computes the evidence and the posterior from the data, for any prior."""
