"""Error laws, each with its map to and from unconstrained parameters."""

from jaxmar.noise.base import ScalarNoise
from jaxmar.noise.heavy import Cauchy, SkewT, StudentT
from jaxmar.noise.light import Laplace, Normal
from jaxmar.noise.names import as_law, noise_family

__all__ = [
    "Cauchy",
    "Laplace",
    "Normal",
    "ScalarNoise",
    "SkewT",
    "StudentT",
    "as_law",
    "noise_family",
]
