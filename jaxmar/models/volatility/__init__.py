"""Scales that the past determines."""

from jaxmar.models.volatility.base import State, Volatility
from jaxmar.models.volatility.options import has_a_score, require_a_score, volatility_family
from jaxmar.models.volatility.score_driven import Leveraged, ScoreDriven, TwoSpeeds

__all__ = [
    "Leveraged",
    "ScoreDriven",
    "State",
    "TwoSpeeds",
    "Volatility",
    "has_a_score",
    "require_a_score",
    "volatility_family",
]
