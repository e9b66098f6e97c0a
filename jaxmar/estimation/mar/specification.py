"""Which MAR to fit and how: the user's options, checked and turned into a pytree."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from jaxmar._utils.arrays import Parameter, as_choice, as_count, is_traced, numpy_for
from jaxmar.estimation.estimate import Estimate
from jaxmar.estimation.mar.problem import MARProblem
from jaxmar.estimation.solver import conclude, locate
from jaxmar.estimation.specification import (
    Named,
    Procedure,
    Sample,
    Specification,
    as_vector,
    check_const,
    named_values,
)
from jaxmar.models import MAR
from jaxmar.models.mar import name_parameters
from jaxmar.models.volatility import VOLATILITY_NAMES, ScoreDriven, require_a_score
from jaxmar.noise import ScalarNoise, noise_family

MAX_ORDER, MAX_ALLOCATIONS, _SHARED_ORDER = 60, 5000, 4


class Orders(NamedTuple):
    """The orders as data, so that all models of a selection share one compiled program."""

    r: Any
    s: Any
    causal: Any
    """A row for each allocation, true at the roots that go to the lags; then rows of padding."""
    allocations: Any
    confined: Any = np.False_
    """Whether to search from these allocations alone, and from no scattered starts."""

    @classmethod
    def of(cls, r: int, s: int, max_order: int | None = None) -> Self:
        """Orders (r, s), with the shapes of any pair that sums to at most `max_order` if given."""
        width = r + s if max_order is None else max_order
        if width > MAX_ORDER:
            raise ValueError(
                f"The total order may be at most {MAX_ORDER}, but is {width}. Use lower orders."
            )
        rows = math.comb(width, r if max_order is None else width // 2)
        if rows > MAX_ALLOCATIONS:
            raise ValueError(
                f"A total order of {width} gives more than {MAX_ALLOCATIONS} ways to share the "
                "roots between lags and leads, which is all that the search covers. "
                "Use lower orders."
            )
        causal = np.zeros((rows, width), dtype=bool)
        for row, chosen in enumerate(itertools.combinations(range(r + s), r)):
            causal[row, list(chosen)] = True
        return cls(np.int32(r), np.int32(s), causal, np.int32(math.comb(r + s, r)))

    def only(self, allocation: int) -> Self:
        """The search of one mode. With two real roots, 0 gives the larger to the lags."""
        causal = np.roll(self.causal, -allocation, axis=0)
        return self._replace(causal=causal, allocations=np.int32(1), confined=np.True_)


class MARSpecification(Specification):
    """Only the frame's orders r and s are static; `orders` may be lower."""

    orders: Orders
    family: ScalarNoise
    fixed: Parameter | None
    """A value for each of the frame's parameters, NaN where none is given; likewise `start`."""
    start: Parameter | None
    centred: np.bool_
    """Whether the constant is estimated."""
    n_params: np.int32
    extra_starts: np.int32
    procedure: Procedure
    r: int = eqx.field(static=True)
    s: int = eqx.field(static=True)
    direct: tuple[bool, bool] = eqx.field(static=True)
    """Whether phi, and whether psi, has a fixed coefficient."""
    volatile: bool = eqx.field(static=True)

    @property
    def fewest_observations(self) -> int:
        """Each parameter needs two residuals at the very least."""
        return self.r + self.s + max(2 * int(self.n_params), 2)

    @property
    def is_quick(self) -> bool:
        return super().is_quick and not self.volatile

    def frame(self, y: Any, exog: Any, length: int | None = None, whole: bool = True) -> Sample:
        """If not `whole`, only those errors count that the frame's own orders would leave.

        All models in the frame are then judged on the same dates.
        """
        xp, size = numpy_for((y, exog)), len(y)
        if length is None:
            return Sample(y, exog[self.r : size - self.s], np.ones(size - self.r - self.s, y.dtype))
        r, s = (self.orders.r, self.orders.s) if whole else (self.r, self.s)
        dates = xp.arange(length, dtype=xp.int32)
        padded = xp.pad(y, (self.r, self.s + length - size), mode="edge")
        exog = xp.concatenate([exog, xp.zeros((length - size, exog.shape[1]), exog.dtype)])
        return Sample(padded, exog, ((dates >= r) & (dates < size - s)).astype(y.dtype))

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

    def solve(self, sample: Sample) -> Estimate:
        """Its model has the frame's orders, and the surplus coefficients are zero."""
        problem = MARProblem(sample, self)
        best = locate(problem, self)
        return conclude(problem, self, best._replace(x=problem.likelihood.identified(best.x)))


def specify_mar(
    r: int,
    s: int,
    noise: Any = "t",
    method: str = "aml",
    const: bool = True,
    *,
    volatility: str | None = None,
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
    if volatile := volatility is not None:
        as_choice(volatility, "volatility", ["gas"])
        require_a_score(family, regressors)
        if method == "gcov":
            raise ValueError("A changing scale needs a likelihood. Use method='aml', not 'gcov'.")
    names, slots = (
        name_parameters(*pair, family, regressors, volatile) for pair in ((r, s), frame)
    )
    fixed = _checked({} if fixed is None else fixed, names, family, "fixed")
    check_const(const, fixed)
    by_gcov = method == "gcov"
    if by_gcov and (
        regressors or not r + s or any(name[:3] not in ("phi", "psi") for name in fixed)
    ):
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
        fixed=as_vector(fixed, slots) if fixed or volatile else None,
        start=None if start is None else as_vector(_checked(start, names, family, "start"), slots),
        centred=np.bool_("const" not in fixed),
        n_params=np.int32(len(names) - len(fixed) - by_gcov * len(family.parameter_names)),
        extra_starts=np.int32(as_count(extra_starts, "extra_starts")),
        procedure=Procedure(method, turns, not family.has_kink, r + s, **procedure),
        r=frame[0],
        s=frame[1],
        direct=(any("phi" in name for name in fixed), any("psi" in name for name in fixed)),
        volatile=volatile,
    )


def _checked(values: Named, names: Sequence[str], family: ScalarNoise, option: str) -> Named:
    checked = named_values(values, names, option)
    if is_traced(checked) or is_traced(family):
        return checked
    family.check({name: checked[name] for name in family.parameter_names if name in checked})
    ScoreDriven(*(checked.get(name, 0.0) for name in VOLATILITY_NAMES))
    for side in ("phi", "psi"):
        own = [name for name in names if name.startswith(side)]
        # Free coefficients may yet make a partly fixed polynomial stationary.
        if option == "start" or set(own) <= set(checked):
            coefs: dict[str, Any] = {side: [checked.get(name, 0.0) for name in own]}
            MAR(**coefs, noise=family)
    return checked
