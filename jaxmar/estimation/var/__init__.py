"""Estimators of a mixed VAR."""
