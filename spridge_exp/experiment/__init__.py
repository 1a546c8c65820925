"""Jobs, sweeps, their result folders, reports and tracking."""
