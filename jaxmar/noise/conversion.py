"""Other libraries' distributions as error laws."""

import sys

from jaxmar.noise.scalar import ScalarNoise


def as_law(noise: object) -> ScalarNoise | None:
    """A jaxmar or numpyro distribution as an error law; None for anything else."""
    if isinstance(noise, ScalarNoise):
        return noise
    # Nobody can hold a numpyro distribution before numpyro is imported.
    numpyro = sys.modules.get("numpyro.distributions")
    if numpyro is not None and isinstance(noise, numpyro.Distribution):
        from jaxmar.noise.from_numpyro import from_numpyro

        return from_numpyro(noise)
    return None
