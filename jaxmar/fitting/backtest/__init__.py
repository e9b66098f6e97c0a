"""Forecasts from past origins."""
