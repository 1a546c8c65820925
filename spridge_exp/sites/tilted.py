"""Neighbours on a lattice whose axes are not those of the coordinates, such as a scan's voxels."""

import numpy as np
from scipy import sparse

from spridge_exp.sites.neighbours import Lattice, if_most_are_joined

_PROBES = 24  # sites whose surroundings are searched for the lattice's steps
_OFF = 0.2  # of a step: how far rounding may have moved a site
_FEWEST = 8  # places that do not form a lattice by chance


def tilted_neighbours(coords: np.ndarray) -> sparse.csr_array | None:
    """Join the sites one step apart along an axis, if they lie on a rotated or sheared lattice."""
    places, place = np.unique(coords, axis=0, return_inverse=True)
    if len(places) < _FEWEST or not 1 < coords.shape[1] <= 4:
        return None
    basis = _steps(places)
    if basis is None or (index := _cells(places, basis)) is None:
        return None
    index -= index.min(axis=0)
    shape = tuple((index.max(axis=0) + 1).tolist())
    if np.prod(shape, dtype=float) > 100 * len(places):
        return None
    lattice = Lattice(shape, index[place.ravel()], np.linalg.norm(basis, axis=1), regular=False)
    return if_most_are_joined(lattice)


def _steps(places: np.ndarray) -> np.ndarray | None:
    """The shortest difference between places, then the shortest that leaves its line, and so on."""
    probes = np.random.default_rng(0).permutation(places)[:_PROBES]
    differences = (places - probes[:, None]).reshape(-1, places.shape[1])
    lengths = np.linalg.norm(differences, axis=1)
    differences, lengths = differences[lengths > 0], lengths[lengths > 0]
    basis = np.zeros((0, places.shape[1]))
    for _ in range(places.shape[1]):
        along = differences @ np.linalg.pinv(basis)
        leaves = np.linalg.norm(differences - along @ basis, axis=1) > lengths / 2
        if not leaves.any():
            break
        best = np.argmin(np.where(leaves, lengths, np.inf))
        if np.abs(along[best]).max(initial=0) > 0.47:
            return None  # staggered, as hexagons are: no one site is next in the following row
        step = differences[best]
        same = np.linalg.norm(differences - step, axis=1) < 2 * _OFF * lengths.min()
        basis = np.vstack([basis, differences[same].mean(axis=0)])
    return basis


def _cells(places: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """Each place's cell. Errors in the steps add up, so they are refitted from the middle out."""
    origin = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    reach = 2.0
    while True:
        index = np.rint((places - origin) @ np.linalg.pinv(basis))
        near = np.abs(index).max(axis=1) <= reach
        design = np.column_stack([np.ones(near.sum()), index[near]])
        change = np.linalg.lstsq(design, places[near] - origin - index[near] @ basis)[0]
        origin, basis, reach = origin + change[0], basis + change[1:], 2 * reach
        if near.all():
            break
    error = np.linalg.norm(places - origin - index @ basis, axis=1)
    return index.astype(int) if error.max() < _OFF * np.linalg.norm(basis, axis=1).min() else None
