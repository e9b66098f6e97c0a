"""Estimating a mixed VAR (Davis and Song 2012; Gourieroux and Jasiak 2024, section 5.1)."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.solver import solve
from jaxmar.estimation.var_problem import VARProblem, VARSpecification, check_length, specify_var
from jaxmar.kernels.arrays import Values, as_columns


def estimate_var(
    y: Values,
    p: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    n_noncausal: int | None = None,
    **options: Any,
) -> Estimate:
    """Fit a mixed VAR(p), searching over which roots are noncausal.

    With up to 6 roots (series times order) every subset is tried; with more, 64 subsets. Then one
    or two roots of the best fit are moved at a time, until that helps no more. It works under
    `jit`, `vmap` and `grad`, and bad values in `y` give NaN estimates and a `status`.

    Args:
        y: The series in columns.
        p: The order.
        noise: "t" (multivariate), "cauchy", "normal", "independent_t", or a law of the family.
        method: "aml" (Newton's method), "bhhh" or "gcov".
        const: Whether to estimate a constant.
        n_noncausal: The number of roots outside the unit circle. By default it is estimated, except
            with normal errors, where all numbers fit equally well and it is 0.
        options: `fixed`, `start`, `optimizer`, `max_steps`, `cov_type`, `history` and those of
            GCov, as in `estimate_mar`. A name such as "phi1" or "scale" takes a whole matrix.
    """
    y = as_columns(y)
    specification = specify_var(
        y.shape[1], p, noise, method, const, n_noncausal=n_noncausal, **options
    )
    check_length(len(y), specification)
    estimate = solve_whole(y, None, specification)
    if method != "bhhh":
        return estimate
    return dataclasses.replace(estimate, components=estimate.model.filter(y))


@jax.jit
def solve_whole(y: Array, exog: Any, specification: VARSpecification) -> Estimate:
    return solve_var(y, jnp.ones(len(y) - specification.p, y.dtype), specification)


@jax.jit
def solve_var(y: Array, counts: Array, specification: VARSpecification) -> Estimate:
    """`counts` is 1 for each date of `y[p:]` whose error counts, and 0 for the others."""
    return solve(VARProblem(y, counts, specification), specification)
