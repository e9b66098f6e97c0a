"""Estimators of a MAR."""
