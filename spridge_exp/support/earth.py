"""The sphere that sites, wave paths and buoys lie on."""

EARTH_RADIUS = 6371.0  # km
