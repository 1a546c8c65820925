# @package _global_
# The paper's figure 10. U(2, 30) has mean 16, so both fitters run with and without an intercept.
title: EM against 10-fold cross-validation, uniform noise
replicates: 50
data:
  fixed_x: true
  noise: uniform
  noise_mean: 16
  noise_variance: 65.33333333333333 # 28^2 / 12
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal
      model.fit_intercept: true,false
      fitter: em,cv
