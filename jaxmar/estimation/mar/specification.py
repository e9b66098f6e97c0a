"""Which MAR to fit and how: the user's options, checked and turned into a pytree."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxmar._utils.arrays import as_count, is_traced, numpy_for
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.mar.problem import MARProblem
from jaxmar.estimation.mar.settings import MARSettings, Orders
from jaxmar.estimation.solver import conclude, locate
from jaxmar.estimation.specification import (
    Named,
    Procedure,
    Sample,
    as_vector,
    check_const,
    named_values,
)
from jaxmar.models import MAR
from jaxmar.models.mar import name_parameters
from jaxmar.models.scalar import is_coefficient
from jaxmar.models.volatility import Volatility, require_a_score, volatility_family
from jaxmar.noise import ScalarNoise, noise_family

_SHARED_ORDER = 4
"""That of a default selection, whose program other fits of low orders use too."""


class MARSpecification(MARSettings):
    @property
    def margins(self) -> tuple[int, int]:
        return int(self.orders.r), int(self.orders.s)

    @property
    def is_quick(self) -> bool:
        return super().is_quick and self.volatility is None

    def frame(self, y: Any, exog: Any, length: int | None = None) -> Sample:
        xp, size = numpy_for((y, exog)), len(y)
        if length is None:
            return Sample(y, exog[self.r : size - self.s], np.ones(size - self.r - self.s, y.dtype))
        dates = xp.arange(length, dtype=xp.int32)
        padded = xp.pad(y, (self.r, self.s + length - size), mode="edge")
        exog = xp.concatenate([exog, xp.zeros((length - size, exog.shape[1]), exog.dtype)])
        counts = (dates >= self.orders.r) & (dates < size - self.orders.s)
        return Sample(padded, exog, counts.astype(y.dtype))

    def widened(self, sample: Sample) -> tuple[Sample, Self]:
        """The same fit in the frame of a default selection, which all low orders share.

        The default MAR(1, 1) keeps a frame of its own, which compiles in half the time.
        """
        r, s = int(self.orders.r), int(self.orders.s)
        is_plain = self.is_quick and self.start is None and not self.procedure.history
        if (r, s) != (self.r, self.s) or (r, s) == (1, 1) or r + s > _SHARED_ORDER:
            return sample, self
        if not is_plain or any(self.direct):
            return sample, self
        width = 1 if r + s <= 1 else _SHARED_ORDER
        places = [r] * (width - r) + [r + s] * (width - s)
        fixed = None if self.fixed is None else np.insert(self.fixed, places, np.nan)
        wide = dataclasses.replace(
            self, orders=Orders.of(r, s, width), fixed=fixed, r=width, s=width
        )
        return sample._replace(y=np.pad(sample.y, (width - r, width - s), mode="edge")), wide

    def problem(self, sample: Sample) -> MARProblem:
        return MARProblem(sample, self)

    def solve(self, sample: Sample) -> Estimate:
        """Its model has the frame's orders, and the surplus coefficients are zero."""
        problem = self.problem(sample)
        best = locate(problem, self)
        return conclude(problem, self, best._replace(x=problem.likelihood.identified(best.x)))


def specify_mar(
    r: int,
    s: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    volatility: str | Volatility | None = None,
    regressors: int = 0,
    max_order: int | None = None,
    fixed: Named | None = None,
    start: MAR | Named | None = None,
    extra_starts: int = 0,
    **procedure: Any,
) -> MARSpecification:
    """Check the options. With `max_order`, in a frame that fits any orders up to that total."""
    r, s = as_count(r, "r (the number of lags)"), as_count(s, "s (the number of leads)")
    orders, family = Orders.of(r, s, max_order), noise_family(noise)
    frame = (r, s) if max_order is None else (max_order, max_order)
    volatility = volatility_family(volatility)
    if volatility is not None:
        require_a_score(family, regressors)
        if method == "gcov":
            raise ValueError("A changing scale needs a likelihood. Use method='aml', not 'gcov'.")
    names = name_parameters(r, s, family, regressors, volatility)
    slots = name_parameters(*frame, family, regressors, volatility)
    fixed = _checked({} if fixed is None else fixed, names, family, volatility, "fixed")
    check_const(const, fixed)
    by_gcov = method == "gcov"
    if by_gcov and (regressors or not r + s or not all(map(is_coefficient, fixed))):
        raise ValueError(
            "method='gcov' estimates lags and leads alone: it needs at least one, takes no exog, "
            "and can fix only coefficients."
        )
    fixed = fixed if const else {**fixed, "const": 0.0}
    if isinstance(start, MAR):
        start = dict(zip(start.parameter_names, start.params, strict=True))
    turns = (1,) * frame[0] + (2,) * frame[1] + (0,) * (len(slots) - sum(frame))
    return MARSpecification(
        orders=orders,
        family=family,
        fixed=as_vector(fixed, slots) if fixed or volatility is not None else None,
        start=None
        if start is None
        else as_vector(_checked(start, names, family, volatility, "start"), slots),
        centred=np.bool_("const" not in fixed),
        n_params=np.int32(len(names) - len(fixed) - by_gcov * len(family.parameter_names)),
        extra_starts=np.int32(as_count(extra_starts, "extra_starts")),
        procedure=Procedure(method, turns, not family.has_kink, r + s, **procedure),
        r=frame[0],
        s=frame[1],
        direct=(_holds_any(fixed, "phi"), _holds_any(fixed, "psi")),
        volatility=volatility,
    )


def _holds_any(fixed: Named, side: str) -> bool:
    return any(is_coefficient(name, side) for name in fixed)


def _checked(
    values: Named,
    names: Sequence[str],
    family: ScalarNoise,
    volatility: Volatility | None,
    option: str,
) -> Named:
    checked = named_values(values, names, option)
    if is_traced(checked) or is_traced(family):
        return checked
    family.check({name: checked[name] for name in family.parameter_names if name in checked})
    if volatility is not None:
        volatility.check({name: checked[name] for name in checked.keys() & volatility.limits})
    for side in ("phi", "psi"):
        own = [name for name in names if is_coefficient(name, side)]
        # Free coefficients may yet make a partly fixed polynomial stationary.
        if option == "start" or set(own) <= set(checked):
            coefs: dict[str, Any] = {side: [checked.get(name, 0.0) for name in own]}
            MAR(**coefs, noise=family)
    return checked
