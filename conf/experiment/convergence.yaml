# @package _global_
# The paper's plain iteration beside the accelerated one, by iteration and by time.
title: Plain against accelerated EM
replicates: 10
fitter:
  max_iter: 300
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      prior: diagonal,matern,car
      n: 50,800
      fitter.accelerate: true,false
