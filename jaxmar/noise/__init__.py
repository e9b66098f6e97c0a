"""Error laws, each with its map to and from unconstrained parameters."""

from jaxmar.noise.base import Noise
from jaxmar.noise.conversion import as_law
from jaxmar.noise.heavy import Cauchy, SkewT, StudentT
from jaxmar.noise.independent import Independent
from jaxmar.noise.kernel import KernelDensity
from jaxmar.noise.light import Laplace, Normal
from jaxmar.noise.names import noise_family, vector_family
from jaxmar.noise.scalar import ScalarNoise
from jaxmar.noise.stable import Stable
from jaxmar.noise.vector import MultivariateNormal, MultivariateT, VectorNoise

__all__ = [
    "Cauchy",
    "Independent",
    "KernelDensity",
    "Laplace",
    "MultivariateNormal",
    "MultivariateT",
    "Noise",
    "Normal",
    "ScalarNoise",
    "SkewT",
    "Stable",
    "StudentT",
    "VectorNoise",
    "as_law",
    "noise_family",
    "vector_family",
]
