"""The figures and the one-page report of a run or a sweep."""

from spridge_exp.experiment.report.page import write_report

__all__ = ["write_report"]
