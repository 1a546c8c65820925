"""This package draws every figure, and writes the one-page report of a result folder."""
