"""The ways in which users name an error law."""

import sys

from jaxmar.kernels.arrays import as_choice, fresh
from jaxmar.noise.base import ScalarNoise
from jaxmar.noise.heavy import Cauchy, SkewT, StudentT
from jaxmar.noise.light import Laplace, Normal

_FAMILIES: dict[str, ScalarNoise] = {
    "t": StudentT(4.0),
    "cauchy": Cauchy(),
    "skew_t": SkewT(4.0, 1.0),
    "laplace": Laplace(),
    "normal": Normal(),
}


def noise_family(noise: object) -> ScalarNoise:
    """One law to stand for its whole family: the one given, or one of the named family."""
    return fresh(as_law(noise) or _FAMILIES[as_choice(noise, "noise", _FAMILIES)])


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
