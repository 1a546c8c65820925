"""This package mirrors result folders as runs in MLflow, and links to them in its UI."""
