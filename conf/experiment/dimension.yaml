# @package _global_
# The part of the paper's figures 3 to 5 that varies d, here from 25 to 400.
title: EM and the oracle against the number of sites
replicates: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal,matern,car
      data.grid: 5,10,15,20
      fitter: em,oracle
