"""From data to the evidence and the posterior, for any prior."""
