"""What every layer may use: linear algebra, memory, files, settings and the plugin loader."""
