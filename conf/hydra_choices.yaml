# The last override of a group wins, and config.yaml could put these only after `experiment`.
defaults:
  - override /hydra/launcher: joblib
  - override /hydra/help: spridge_exp
  - override /hydra/hydra_logging: none
  - override /hydra/job_logging: none
