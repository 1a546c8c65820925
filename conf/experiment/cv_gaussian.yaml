# @package _global_
# The paper's figure 9.
title: EM against 10-fold cross-validation, Gaussian noise
replicates: 50
data:
  fixed_x: true
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal
      fitter: em,cv
