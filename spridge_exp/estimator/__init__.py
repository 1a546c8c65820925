"""The scikit-learn estimator, with its summary and its file format."""
