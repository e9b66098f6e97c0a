"""The ways in which users name an error law."""

import sys

import numpy as np

from jaxmar.kernels.arrays import as_choice, fresh
from jaxmar.noise.base import ScalarNoise
from jaxmar.noise.heavy import Cauchy, SkewT, StudentT
from jaxmar.noise.kernel import KernelDensity
from jaxmar.noise.light import Laplace, Normal
from jaxmar.noise.stable import Stable
from jaxmar.noise.vector import Independent, MultivariateNormal, MultivariateT, VectorNoise

_FAMILIES: dict[str, ScalarNoise] = {
    "t": StudentT(4.0),
    "cauchy": Cauchy(),
    "skew_t": SkewT(4.0, 1.0),
    "laplace": Laplace(),
    "normal": Normal(),
    "stable": Stable(1.5),
}


def noise_family(noise: object) -> ScalarNoise:
    """One law to stand for its whole family: the one given, or one of the named family."""
    law = as_law(noise)
    if law is None or isinstance(law, KernelDensity):
        law = _FAMILIES[as_choice(noise, "noise", _FAMILIES)]
    return fresh(law)


def vector_family(noise: object, dimension: int) -> VectorNoise:
    """The same for errors with this many components."""
    unit = np.eye(dimension)
    families = {
        "t": MultivariateT(5.0, unit),
        "cauchy": MultivariateT(1.0, unit),
        "normal": MultivariateNormal(unit),
        "independent_t": Independent([_FAMILIES["t"]] * dimension),
    }
    law = noise if isinstance(noise, VectorNoise) else families[as_choice(noise, "noise", families)]
    if law.event_shape != (dimension,):
        raise ValueError(
            f"noise has {law.event_shape[0]} components, but y has {dimension} columns."
        )
    return fresh(law)


def as_law(noise: object) -> ScalarNoise | None:
    """A jaxmar or numpyro distribution as an error law; None for anything else."""
    if isinstance(noise, ScalarNoise):
        return noise
    # Nobody can hold a numpyro distribution before numpyro is imported.
    numpyro = sys.modules.get("numpyro.distributions")
    if numpyro is not None and isinstance(noise, numpyro.Distribution):
        from jaxmar.noise.from_numpyro import NumpyroNoise

        return NumpyroNoise(noise)
    return None
