"""Check, run and resume jobs, and score their fits."""
