"""Which mixed VAR to fit, and its likelihood set up from data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar.estimation.estimate import Status
from jaxmar.estimation.regression import Regression
from jaxmar.estimation.search import Ascent
from jaxmar.estimation.solver import (
    Named,
    Problem,
    Procedure,
    as_vector,
    check_const,
    is_constant,
    named_values,
)
from jaxmar.estimation.var_coordinates import VARCoordinates
from jaxmar.estimation.var_likelihood import VARLikelihood
from jaxmar.estimation.var_starts import VARStarts
from jaxmar.kernels.arrays import Parameter, as_count, is_traced
from jaxmar.kernels.elimination import cholesky
from jaxmar.kernels.linalg import dot
from jaxmar.models import MixedVAR
from jaxmar.models.var import name_parameters
from jaxmar.models.var_paths import stack
from jaxmar.noise import MultivariateNormal, Stable, VectorNoise, vector_family

MAX_ROOTS = 40
_ON_THE_CIRCLE = 2e-3


class VARSpecification(eqx.Module):
    family: VectorNoise
    fixed: Parameter | None
    start: Parameter | None
    centred: np.bool_
    n_params: np.int32
    n_noncausal: Any
    """Negative if it is free."""
    procedure: Procedure
    p: int = eqx.field(static=True)
    direct: bool = eqx.field(static=True)

    @property
    def fewest_observations(self) -> int:
        """Each parameter needs two numbers at the very least."""
        return self.p + max(-(-2 * int(self.n_params) // self.family.event_shape[0]), 2)


def specify_var(
    n: int,
    p: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    n_noncausal: Any = None,
    fixed: Named | None = None,
    start: MixedVAR | Named | None = None,
    **procedure: Any,
) -> VARSpecification:
    p, family = as_count(p, "p (the order)", 1), vector_family(noise, n)
    if n * p > MAX_ROOTS:
        raise ValueError(
            f"{n} series at order {p} have {n * p} roots, and the search covers at most "
            f"{MAX_ROOTS}. Check that the dates are in the rows of y, or use fewer series or a "
            "lower order."
        )
    if family.has_kink or any(isinstance(law, Stable) for law in getattr(family, "laws", ())):
        raise ValueError(
            "A mixed VAR is not fitted with stable errors, or a kinked density. Use t laws."
        )
    names, by_gcov = name_parameters(p, n, family), method == "gcov"
    fixed = _checked({} if fixed is None else fixed, names, family, "fixed")
    check_const(const, fixed)
    direct = by_gcov or any(name not in family.shapes for name in fixed)
    if by_gcov and any(not name.startswith("phi") for name in fixed):
        raise ValueError("With method='gcov' only coefficients can be fixed.")
    fixed |= {} if const else dict.fromkeys(names[-n:], 0.0)
    fixed |= {"df": 1.0} if isinstance(noise, str) and noise == "cauchy" else {}
    if isinstance(start, MixedVAR):
        given = zip(start.parameter_names, start.params, strict=True)
        start = {name: value for name, value in given if name in names or name.startswith("phi")}
    if n_noncausal is None:
        # With normal errors all allocations tie, and the causal one is the usual choice.
        n_noncausal = (
            0 if isinstance(family, MultivariateNormal) and start is None and not direct else -1
        )
    elif not is_traced(n_noncausal) and as_count(n_noncausal, "n_noncausal") > n * p:
        raise ValueError(f"n_noncausal must be at most {n * p}, the number of roots.")
    return VARSpecification(
        family=family,
        fixed=as_vector(fixed, names) if fixed else None,
        start=None if start is None else as_vector(_checked(start, names, family, "start"), names),
        centred=np.bool_(not any(name in fixed for name in names[-n:])),
        n_params=np.int32(len(names) - len(fixed) - by_gcov * len(family.parameter_names)),
        n_noncausal=n_noncausal if is_traced(n_noncausal) else np.int32(n_noncausal),
        procedure=Procedure(method, (0,) * len(names), True, p, **procedure),
        p=p,
        direct=direct,
    )


def check_length(nobs: int, specification: VARSpecification) -> None:
    if nobs < (needed := specification.fewest_observations):
        raise ValueError(
            f"Too few observations: this VAR({specification.p}) has {specification.n_params} "
            f"parameters and needs at least {needed} rows, but y has {nobs}. Use a longer sample, "
            "fewer series or a lower order."
        )


def _checked(values: Any, names: list[str], family: VectorNoise, option: str) -> dict[str, Any]:
    checked = named_values(values, names, option)
    if not is_traced(checked):
        if any(checked[name] <= 0 for name in checked if name.startswith("df")):
            raise ValueError(f"df must be positive, but {option} has {values}.")
        if family.is_elliptical and "scale" in values:
            MultivariateNormal(values["scale"])
    return checked


class VARProblem(Problem):
    likelihood: VARLikelihood

    def __init__(self, y: Array, counts: Array, specification: VARSpecification) -> None:
        p, n = specification.p, y.shape[1]
        coordinates = VARCoordinates.measure(y[p:], counts, specification)
        lagged = stack((y - coordinates.centre[None]) / coordinates.spread[None], p + 1).T
        regression = Regression(jnp.vstack([lagged * counts[None], counts]), coordinates.family)
        wanted, self.n_coefs = (
            jnp.asarray(specification.n_noncausal, jnp.int32),
            coordinates.n_coefs,
        )
        self.likelihood = VARLikelihood(
            coordinates.box(specification.fixed), regression, coordinates, wanted
        )
        self.data_faults = {
            Status.TOO_SHORT: n * counts.sum().astype(jnp.int32) < 2 * specification.n_params,
            Status.NOT_FINITE: ~jnp.isfinite(y).all(),
            Status.CONSTANT: jax.vmap(is_constant, (1, None))(y[p:], counts > 0).any(),
            Status.COLLINEAR: _is_collinear(regression.design),
        }

    def starts(self, likelihood: VARLikelihood, specification: VARSpecification) -> VARStarts:
        return VARStarts(likelihood, specification.start)

    def outcomes(self, best: Ascent) -> dict[Status, Array]:
        coordinates, binds = self.likelihood.coordinates, self.likelihood.box.binds(best.x)
        size, eps = jnp.abs(coordinates.weights(best.x)).max(), jnp.finfo(best.x.dtype).eps
        # The likelihood has a trough on the circle, so only a fixed count can hold a root there.
        gap = jnp.abs(jnp.abs(coordinates.model(best.x).roots) - 1).min()
        held = (self.likelihood.n_noncausal >= 0) & (gap < _ON_THE_CIRCLE) & ~best.converged
        return {
            Status.DEGENERATE: size
            > jnp.where(best.converged & ~binds.any(), eps**-0.7, eps**-0.45),
            Status.UNIT_ROOT: held,
            Status.NOT_CONVERGED: ~best.converged,
            Status.NOISE_AT_BOUND: binds.any(),
        }


def _is_collinear(design: Array) -> Array:
    gram = dot(design, design.T)
    pivots = jnp.diagonal(cholesky(gram)) ** 2 / jnp.diagonal(gram)
    return ~(pivots.min() > 100 * jnp.finfo(design.dtype).eps)
