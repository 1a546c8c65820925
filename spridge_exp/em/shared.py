# SHIM
# mypy: ignore-errors
from dataclasses import replace

from spridge_exp.em.fit import Fit as Shape  # noqa
from spridge_exp.em.fit import fit_shared
from spridge_exp.inference.shared_evidence import SharedEvidence


def shared_shape(problem, groups, effort, trace):
    fit = fit_shared(problem, groups, effort, 1)
    trace.steps += zip(fit.trace, fit.seconds, strict=True)
    return replace(fit, at_bounds=tuple(k for k in fit.at_bounds if k in problem.structure.axes))


class Joint(SharedEvidence):
    routes = property(lambda self: self.workspaces)

    def tops(self, workspace, values):
        found = self.spectrum(workspace, values)
        found.heights = found.log_evidences
        return found

    def shares(self, tops, values):
        return {k: tops.effective_dof(each) for k, each in self.workspace.part_kernels(values)}
