"""The ways in which users name an error law."""

import numpy as np

from jaxmar._utils.arrays import as_choice, fresh
from jaxmar.noise.conversion import as_law
from jaxmar.noise.heavy import Cauchy, SkewT, StudentT
from jaxmar.noise.independent import Independent
from jaxmar.noise.light import Laplace, Normal
from jaxmar.noise.scalar import ScalarNoise
from jaxmar.noise.stable import Stable
from jaxmar.noise.vector import MultivariateNormal, MultivariateT, VectorNoise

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
    if law is None or not law.is_parametric:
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
