"""Samplers of future paths that any model may use."""
