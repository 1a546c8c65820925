"""The result folder: its records, and writing and reading its files."""
