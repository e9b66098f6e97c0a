"""Which mixed VAR to fit and how: the user's options, checked and turned into a pytree."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import as_choice, as_count, is_traced, numpy_for
from jaxmar.estimation.estimate import Estimate, Status
from jaxmar.estimation.optimizers.search import SAME_OPTIMUM, LocalResult
from jaxmar.estimation.solver import conclude, locate, solve
from jaxmar.estimation.specification import (
    Named,
    Procedure,
    Sample,
    as_vector,
    check_const,
    named_values,
)
from jaxmar.estimation.var.problem import VARProblem
from jaxmar.estimation.var.settings import VARSettings
from jaxmar.models import MixedVAR
from jaxmar.models.var import name_parameters
from jaxmar.noise import MultivariateNormal, VectorNoise, vector_family

MAX_ROOTS = 40
NO_CHANGING_SCALE = (
    "A VAR can have no changing scale. That follows the errors of the causal form, which for "
    "several series exists only through the errors' variance, and heavy tails have none. Use "
    "auto_mar on each series."
)
SEARCHES = ("quick", "thorough")


class VARSpecification(VARSettings):
    @property
    def margins(self) -> tuple[int, int]:
        return self.p, 0

    @property
    def is_slow(self) -> bool:
        return True

    @property
    def fewest_observations(self) -> int:
        """Each parameter needs two numbers at the very least."""
        return self.p + max(-(-2 * int(self.n_params) // self.family.event_shape[0]), 2)

    @property
    def counts_to_try(self) -> np.ndarray:
        """The values of `n_noncausal` that its searches hold."""
        if not self.thorough:
            return np.array([self.n_noncausal])
        return np.arange(-1, self.family.event_shape[0] * self.p + 1, dtype=np.int32)

    def holding(self, n_noncausal: Any) -> Self:
        """One of those searches."""
        return dataclasses.replace(self, n_noncausal=n_noncausal, thorough=False)

    def frame(self, y: Any, exog: Any, length: int | None = None) -> Sample:
        length = len(y) if length is None else length
        counts = (np.arange(self.p, length) < len(y)).astype(y.dtype)
        padded = numpy_for(y).pad(y, ((0, length - len(y)), (0, 0)), mode="edge")
        if exog is None or not exog.shape[1]:
            return Sample(padded, None, counts)
        rows = numpy_for(exog).pad(exog[self.p :], ((0, length - len(y)), (0, 0)))
        return Sample(padded, rows, counts)

    def problem(self, sample: Sample) -> VARProblem:
        return VARProblem(sample, self)

    def solve(self, sample: Sample) -> Estimate:
        if not self.thorough:
            return solve(self.problem(sample), self)

        def attempt(highest: Array, count: Array) -> tuple[Array, tuple[LocalResult, Array]]:
            problem = VARProblem(sample, held := self.holding(count))
            best = locate(problem, held, floor=highest)
            sound = problem.status(best) <= Status.NOT_CONVERGED.value
            value = jnp.where(sound, best.value, jnp.nan)
            return jnp.fmax(highest, value), (best, value)

        counts = jnp.asarray(self.counts_to_try)
        results, values = jax.lax.scan(attempt, jnp.array(-jnp.inf, sample.y.dtype), counts)[1]
        winner = first_of_the_best(values)
        held, best = self.holding(counts[winner]), jax.tree.map(lambda x: x[winner], results)
        return conclude(VARProblem(sample, held), held, best)


def first_of_the_best(values: Any) -> Any:
    """So the free search wins a tie. If it failed, the data are at fault, and it says how."""
    xp = numpy_for(values)
    known = xp.where(xp.isnan(values), -np.inf, values)
    return xp.where(xp.isnan(values[0]), 0, xp.argmax(known >= known.max() - SAME_OPTIMUM))


def specify_var(
    n: int,
    p: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    regressors: int = 0,
    n_noncausal: Any = None,
    search: str = "quick",
    fixed: Named | None = None,
    start: MixedVAR | Named | None = None,
    **procedure: Any,
) -> VARSpecification:
    if procedure.pop("volatility", None) is not None:
        raise ValueError(NO_CHANGING_SCALE)
    p, family = as_count(p, "p (the order)", 1), vector_family(noise, n)
    if n * p > MAX_ROOTS:
        raise ValueError(
            f"{n} series at order {p} have {n * p} roots, and the search covers at most "
            f"{MAX_ROOTS}. Check that the dates are in the rows of y, or use fewer series or a "
            "lower order."
        )
    if family.has_kink or family.is_tabulated:
        raise ValueError(
            "A mixed VAR is not fitted with stable errors, or a kinked density. Use t laws."
        )
    names, by_gcov = name_parameters(p, n, family, regressors), method == "gcov"
    const_names = [name for name in names if name.startswith("const")]
    if by_gcov and regressors:
        raise ValueError("method='gcov' takes no exog. Use method='aml'.")
    fixed = checked_values({} if fixed is None else fixed, names, family, "fixed")
    check_const(const, fixed)
    direct = by_gcov or any(name not in family.shapes for name in fixed)
    if by_gcov and any(not name.startswith("phi") for name in fixed):
        raise ValueError("With method='gcov' only coefficients can be fixed.")
    fixed |= {} if const else dict.fromkeys(const_names, 0.0)
    fixed |= {"df": 1.0} if isinstance(noise, str) and noise == "cauchy" else {}
    if isinstance(start, MixedVAR):
        given = zip(start.parameter_names, start.params, strict=True)
        start = {name: value for name, value in given if name in names or name.startswith("phi")}
    thorough = as_choice(search, "search", SEARCHES) == "thorough"
    thorough &= n_noncausal is None and start is None
    if n_noncausal is None:
        # With normal errors and no regressors all allocations tie, and the causal one is usual.
        is_tied = family.is_normal and family.is_elliptical and not regressors
        n_noncausal = 0 if is_tied and start is None and not direct else -1
    elif not is_traced(n_noncausal) and as_count(n_noncausal, "n_noncausal") > n * p:
        raise ValueError(f"n_noncausal must be at most {n * p}, the number of roots.")
    return VARSpecification(
        family=family,
        fixed=as_vector(fixed, names) if fixed else None,
        start=None
        if start is None
        else as_vector(checked_values(start, names, family, "start"), names),
        centred=np.bool_(not any(name in fixed for name in const_names)),
        n_params=np.int32(len(names) - len(fixed) - by_gcov * len(family.parameter_names)),
        n_noncausal=n_noncausal if is_traced(n_noncausal) else np.int32(n_noncausal),
        procedure=Procedure(method, (0,) * len(names), True, p, **procedure),
        p=p,
        direct=direct,
        thorough=thorough and n_noncausal < 0,
    )


def checked_values(
    values: Any, names: list[str], family: VectorNoise, option: str
) -> dict[str, Any]:
    checked = named_values(values, names, option)
    if not is_traced(checked):
        if any(checked[name] <= 0 for name in checked if name.startswith("df")):
            raise ValueError(f"df must be positive, but {option} has {values}.")
        if family.is_elliptical and "scale" in values:
            MultivariateNormal(values["scale"])
    return checked
