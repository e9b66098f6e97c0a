"""Predictive laws, their samplers, and innovations."""

from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.predict import forecast, predictive_log_density

__all__ = ["Forecast", "forecast", "predictive_log_density"]
