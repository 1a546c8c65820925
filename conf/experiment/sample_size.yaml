# @package _global_
# The paper's figure 2, and the part of figures 3 to 5 that varies n.
title: EM and the oracle against the sample size
replicates: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal,matern,car
      n: range(50,851,100)
      fitter: em,oracle
