"""Forecasts and innovations of a mixed VAR."""
