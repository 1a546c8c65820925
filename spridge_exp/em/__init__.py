"""This package maximises the evidence, by the EM algorithm or by Newton steps from many starts."""
