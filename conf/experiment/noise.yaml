# @package _global_
# The part of the paper's figures 3 to 5 that varies the noise variance.
title: EM and the oracle against the noise variance
replicates: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal,matern,car
      data.noise_variance: 10,36,100,400,1600
      fitter: em,oracle
