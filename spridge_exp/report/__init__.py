"""Every figure, and the one-page report of a result folder."""
