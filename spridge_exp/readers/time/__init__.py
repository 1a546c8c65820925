"""Times are read here from text, and counted in any calendar."""
