"""Forecasts of a MAR."""
