"""Models: simulation, filtering, likelihoods and closed-form properties."""

from jaxmar.models.mar import MAR, Components, Roots

__all__ = ["MAR", "Components", "Roots"]
