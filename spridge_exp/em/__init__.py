"""Maximise the evidence: the E-step and the M-step, Newton steps, and the survey."""
