"""The authors of plugins call these checks in their own tests."""

from spridge_exp.testing.checks import check_fitter, check_prior, check_source

__all__ = ["check_fitter", "check_prior", "check_source"]
