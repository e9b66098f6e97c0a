"""Predictive laws and their samplers."""

from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.mar import forecast, predictive_log_density

__all__ = ["Forecast", "forecast", "predictive_log_density"]
