"""Ways to choose the hyperparameters: EM, cross-validation and the oracle."""
