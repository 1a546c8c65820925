# Plain ridge, with its penalty chosen by cross-validation. It ignores the prior.
name: cv
folds: 10
