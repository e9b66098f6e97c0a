"""Lag polynomials, their roots and their recursions."""
