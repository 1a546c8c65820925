defaults:
  - hydra_choices
  - _self_
  # The options of these three, and their settings: python -m spridge_exp plugins
  - prior: matern # before data, which may bring its own
  - data: simulated
  - fitter: em
  - experiment: null

n: 800 # training rows of simulated data
replicates: 100 # of simulated data, unless data.folds is set
seed: 0
title: null # of the report and the MLflow run
tracking: true # false: write the result folder, and leave MLflow alone

model:
  family: gaussian # or binary for two classes, multiclass for more, count, or hurdle for rain
  threshold: null # of a hurdle: the amount that a wet day exceeds; null: 0
  fit_intercept: true
  prior_mean: null # or constant, or linear in the sites' coordinates
  nonlinear: false # true: add a kernel term, which vanishes if it does not help
  noise_variance: null # a number fixes it
  noise_start: null
  noise: null # or ar1, for rows in time order; or robust, which sets outliers aside
  calibration: auto # contiguous blocks, or null; auto: 8 on real data, and none on simulated
  shared_shape: true # of several targets; false: fit each alone
  terms: {} # if the data has terms: model.terms.NAME=PRIOR; the others take `prior`

hydra:
  # Microseconds keep apart the runs that start together.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
