n: 60
replicates: 2
seed: 0
title: null
tracking: false
model:
  fit_intercept: true
  prior_mean: null
  noise_variance: null
  noise_start: null
data:
  name: simulated
  n: 60
  grid: 3
  truth: car
  params: {}
  mean: []
  noise: gaussian
  noise_variance: 36
  noise_mean: 0
  fixed_x: false
prior:
  name: car
  variance: null
  alpha: null
  start: {}
fitter:
  name: em
  accelerate: true
  max_iter: null
  tol: 1.0e-06
