# Maximise the evidence.
name: em
accelerate: true # false: the paper's plain iteration
max_iter: null # null: the estimator's own limit
tol: 1.0e-6
