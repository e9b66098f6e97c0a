"""Forecasts on their dates, their backtests, and impulse responses."""
