"""Models: simulation, filtering, likelihoods and closed-form properties."""

from jaxmar.models.base import Model, as_model
from jaxmar.models.mar import MAR, Components, Roots
from jaxmar.models.marma import MARMA
from jaxmar.models.multiplicative import MultiplicativeVAR
from jaxmar.models.var import MixedVAR
from jaxmar.models.vector import VectorModel
from jaxmar.models.volatility import Leveraged, ScoreDriven, Volatility

__all__ = [
    "MAR",
    "MARMA",
    "Components",
    "Leveraged",
    "MixedVAR",
    "Model",
    "MultiplicativeVAR",
    "Roots",
    "ScoreDriven",
    "VectorModel",
    "Volatility",
    "as_model",
]
