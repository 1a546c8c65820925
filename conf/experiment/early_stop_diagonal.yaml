# @package _global_
# Plain EM cut short, from a start below the true variance of 7 and from a nearly flat prior.
# experiment=noise fits the same draws to convergence.
title: Plain EM stopped early, diagonal prior
replicates: 100
model:
  noise_start: 1
fitter:
  accelerate: false
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal
      data.noise_variance: 36,1600
      prior.start.variance: 0.1,1000
      fitter.max_iter: 3,10
