# @package _global_
# The paper's figure 6 is the Matérn truth. The other two test the evidence's choice of prior.
title: Each truth fitted with each prior
replicates: 100
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      data.truth: diagonal,matern,car
      prior: diagonal,matern,car
