"""Models: simulation, filtering, likelihoods and closed-form properties."""

from jaxmar.models.base import Model, as_model
from jaxmar.models.mar import MAR, Components, Roots
from jaxmar.models.var import MixedVAR
from jaxmar.models.volatility import ScoreDriven

__all__ = ["MAR", "Components", "MixedVAR", "Model", "Roots", "ScoreDriven", "as_model"]
