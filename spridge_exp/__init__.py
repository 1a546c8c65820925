"""Ridge regression with learned spatial priors."""
