"""Models: simulation, filtering, likelihoods and closed-form properties."""

from jaxmar.models.base import Model, as_model
from jaxmar.models.mar import MAR, Components, Roots
from jaxmar.models.var import MixedVAR

__all__ = ["MAR", "Components", "MixedVAR", "Model", "Roots", "as_model"]
