"""This package holds the scikit-learn estimators, the result of a fit, and the file format."""
