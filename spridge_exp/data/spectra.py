"""The settings that preprocess a table's spectra, and which columns they apply to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import Field

from spridge_exp.data.base import Source
from spridge_exp.estimator.preprocessing import DERIVATIVES, SNV, Preprocessing
from spridge_exp.estimator.terms import Term
from spridge_exp.sites import Sites

_STEPS = "snv, savgol (smoothing), savgol1 or savgol2 (derivatives), or several, as in savgol1+snv"


class SpectraSource(Source):
    preprocess: tuple[str, ...] | None = Field(None, description=_STEPS)
    savgol_window: int = Field(11, ge=3, description="an odd number of columns")
    savgol_degree: int = Field(2, ge=0, le=6, description="of the polynomial")

    def model_post_init(self, context: Any) -> None:
        if set(self._steps) - {SNV, *DERIVATIVES}:
            raise ValueError(f"data.preprocess={'+'.join(self._steps)} must be {_STEPS}.")
        if not self.savgol_window % 2 or self.savgol_window <= self.savgol_degree:
            raise self.refusal("savgol_window", "must be odd, and above data.savgol_degree")
        if any(DERIVATIVES.get(step, 0) > self.savgol_degree for step in self._steps):
            raise self.refusal("savgol_degree", "must be at least the order of the derivative")

    @property
    def _steps(self) -> list[str]:
        words = (word.strip().lower() for text in self.preprocess or () for word in text.split("+"))
        return [word for word in words if word != "none"]

    def preprocessing(self, sites: Sites, terms: Sequence[Term]) -> Preprocessing | None:
        """Each term with coordinates is a spectrum of its own. The others bring their prior."""
        if not (steps := self._steps):
            return None
        whole = [Term("all", list(range(len(sites))), sites=sites)]
        setting, spectra, positions = f"data.preprocess={'+'.join(steps)}", [], []
        for term in (term for term in terms or whole if term.prior is None):
            assert term.sites
            places, of = term.sites.coords, f" in the term {term.name}" * bool(terms)
            is_filtered = bool(DERIVATIVES.keys() & steps)
            if is_filtered and (places.shape[1] > 1 or len(np.unique(places)) < len(places)):
                raise ValueError(f"{setting} needs sites at distinct places on a line{of}.")
            if len(places) < (least := self.savgol_window if is_filtered else 3):
                raise ValueError(
                    f"{setting} needs {least} columns{of}, and there are {len(places)}."
                    + " Lower data.savgol_window." * is_filtered
                )
            spectra.append(np.asarray(term.columns).tolist())
            positions.append(places[:, 0].tolist())
        if not spectra:
            raise ValueError(f"{setting} needs a term with coordinates in data.sites.")
        return Preprocessing(steps, self.savgol_window, self.savgol_degree, spectra, positions)
