"""This package runs the jobs of an experiment, and records what becomes of them."""
