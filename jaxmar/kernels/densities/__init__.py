"""Evaluating, integrating, convolving and sampling densities."""
