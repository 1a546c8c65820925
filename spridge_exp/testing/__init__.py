"""Conformance tests for the authors of plugins."""

from spridge_exp.testing.fitter_checks import check_fitter
from spridge_exp.testing.prior_checks import check_prior
from spridge_exp.testing.source_checks import check_source

__all__ = ["check_fitter", "check_prior", "check_source"]
