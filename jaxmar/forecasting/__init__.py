"""Predictive laws, their samplers, and innovations."""

from jaxmar.forecasting.base import Forecaster, forecast, predictive_log_density
from jaxmar.forecasting.law import Forecast
from jaxmar.forecasting.mar.forecaster import MARForecaster
from jaxmar.forecasting.var.forecaster import VARForecaster

__all__ = [
    "Forecast",
    "Forecaster",
    "MARForecaster",
    "VARForecaster",
    "forecast",
    "predictive_log_density",
]
