"""Users' files as tidy arrays. A message puts the keyword that would settle it in backticks."""
