"""Many series at once: Monte Carlo studies and panels."""
