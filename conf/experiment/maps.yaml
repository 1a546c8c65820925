# @package _global_
# The paper's figure 1.
title: True and estimated coefficients
replicates: 1
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal,matern,car
