"""Every layer may use these helpers for linear algebra, memory, files, settings and plugins."""
