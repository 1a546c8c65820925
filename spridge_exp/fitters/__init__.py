"""The contract of a fitter, and the built-in four."""
