# Maximum likelihood knowing the true coefficients. Simulated data only.
name: oracle
