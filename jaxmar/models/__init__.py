"""Models: simulation, filtering, likelihoods and closed-form properties."""

from jaxmar.models.mar import MAR, Components, Roots
from jaxmar.models.var import MixedVAR

Model = MAR | MixedVAR

__all__ = ["MAR", "Components", "MixedVAR", "Model", "Roots"]
