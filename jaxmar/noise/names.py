"""The names by which estimators take an error law."""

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
    """One law of the named family, to stand for all of it."""
    if isinstance(noise, str) and noise in _FAMILIES:
        return _FAMILIES[noise]
    choices = ", ".join(map(repr, _FAMILIES))
    raise ValueError(f"Unknown noise {noise!r}. Choose one of {choices}.")
