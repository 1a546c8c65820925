"""MLflow: the store, and the runs that mirror result folders."""
