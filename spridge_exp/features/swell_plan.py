"""Which cells of a grid serve for swell, and the columns that they give."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spridge_exp.features import land, patches
from spridge_exp.features.grid_files import Axes
from spridge_exp.features.swell_predictor import LOCAL_KINDS, Layout
from spridge_exp.features.timeline import HOUR
from spridge_exp.support.earth import course, unit_vectors


@dataclass(frozen=True)
class SwellPlan:
    """All of the sea counts, in sight of the target or not: waves spread, and bend round land."""

    axes: Axes
    sample: patches.Sample
    is_sea: np.ndarray
    target: tuple[float, float]
    step: int

    @classmethod
    def of(cls, axes: Axes, target: tuple[float, float], step: int, land_mask: bool) -> "SwellPlan":
        sample = patches.Sample.of(axes, target)
        lat, lon = axes.locate(sample.cells)
        is_sea = land.is_sea(lat, lon) if land_mask else np.ones(len(lat), bool)
        viewpoint = land.viewpoint(target) if land_mask else None
        is_far = sample.distance.min(initial=np.inf) > patches.LOCAL_KM
        if viewpoint and is_far and not land.in_sight(lat[is_sea], lon[is_sea], viewpoint).any():
            is_sea[:] = False  # another sea, as when the longitude has the wrong sign
        return cls(axes, sample, is_sea, target, step)

    def __post_init__(self) -> None:
        if not self.is_sea.any():
            raise ValueError(
                f"No sea cell of the wind ({self.axes}) can send waves to "
                f"{land.setting(self.target)}. West and south are negative. Widen the area, or set "
                "data.land_mask=false."
            )

    def keeping(self, kept: np.ndarray) -> "SwellPlan":
        return replace(self, sample=self.sample[kept], is_sea=self.is_sea[kept])

    def account(self) -> list[str]:
        layout, distance = self.layout, self.sample.distance
        swell, local = layout.patch.max(axis=1) + 1
        lines = [
            f"Swell: {layout.is_swell.sum():,} columns from {swell} patch(es) of sea, "
            f"{distance[self.is_sea].min():,.0f} to {distance[self.is_sea].max():,.0f} km away. "
            f"Local sea: {(~layout.is_swell).sum():,} columns from {local} patch(es)."
        ]
        if distance.min() > patches.LOCAL_KM / 2:
            lines.append(
                f"The nearest wind is {distance.min():,.0f} km from the target, so the local sea "
                "is poorly known. Use wind that covers the target."
            )
        return lines

    @cached_property
    def layout(self) -> Layout:
        sample, target, count = self.sample, self.target, len(LOCAL_KINDS)
        lat, lon = self.axes.locate(sample.cells)
        patch, hours = np.full((2, len(lat)), -1), self.step / HOUR
        centres: list[tuple[float, float]] = []
        columns = []
        terms = (
            (self.is_sea, patches.SWELL_GROWTH, 1),
            (sample.is_local, patches.LOCAL_GROWTH, count),
        )
        for term, (used, growth, kinds) in enumerate(terms):
            keys = patches.patch_of(lat[used], lon[used], target, growth)
            patch[term, used] = np.unique(keys, return_inverse=True)[1]
            for number in range(patch[term].max() + 1):
                area = sample.area[inside := patch[term] == number]
                x, y, z = area @ unit_vectors(lat[inside], lon[inside])
                centre = np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))
                lags = patches.lag_spans(float(course(*centre, target)[1]), hours, bool(term))
                for own in range(len(centres), len(centres) + kinds):
                    columns += [(own, first, last, area.sum()) for first, last in lags]
                centres += [centre] * kinds
        table = np.array(columns)
        series, steps = table[:, 0].astype(int), table[:, 1:3].astype(int)
        scale = np.sqrt(table[:, 3] * (np.ptp(steps, axis=1) + 1) * hours / 24)
        return Layout(sample.area, patch, np.array(centres), series, steps, scale)
