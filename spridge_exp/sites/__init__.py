"""Sites have coordinates, distances and neighbours."""

from spridge_exp.sites.coordinates import Sites

__all__ = ["Sites"]
