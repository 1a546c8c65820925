"""MLflow: the store, the runs that mirror result folders, their views and their models."""
