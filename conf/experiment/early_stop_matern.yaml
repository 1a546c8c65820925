# @package _global_
# Plain EM cut short, from starts below and above the true range of 4.
# experiment=noise fits the same draws to convergence.
title: Plain EM stopped early, Matérn prior
replicates: 100
model:
  noise_start: 1
fitter:
  accelerate: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: matern
      prior.start.variance: 1
      data.noise_variance: 36,1600
      prior.start.range: 1,10
      fitter.max_iter: 3,10
