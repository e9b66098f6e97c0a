"""Which MARMA to fit and how, and its likelihood set up from data."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmar._utils.arrays import as_choice, as_count, is_traced, numpy_for
from jaxmar.estimation.estimate import Estimate, Status
from jaxmar.estimation.mar.coordinates import LagsAndLeads
from jaxmar.estimation.mar.problem import MARProblem
from jaxmar.estimation.mar.settings import Orders
from jaxmar.estimation.mar.specification import specify_mar
from jaxmar.estimation.marma.likelihood import (
    FilteredRegression,
    MARMACoordinates,
    MARMALikelihood,
    PresampleLikelihood,
    VolatileMARMALikelihood,
)
from jaxmar.estimation.marma.settings import MARMASettings
from jaxmar.estimation.marma.starts import MARMAStarts
from jaxmar.estimation.optimizers.search import Box, LocalResult
from jaxmar.estimation.solver import Problem, conclude, locate
from jaxmar.estimation.specification import (
    Named,
    Sample,
    as_vector,
    named_values,
)
from jaxmar.models import MARMA
from jaxmar.models.marma import checked_presample, name_parameters
from jaxmar.models.scalar import is_coefficient
from jaxmar.models.volatility import Volatility, volatility_family
from jaxmar.noise import ScalarNoise

MAX_ALLOCATIONS = 1000
_MOVING = ("theta", "kappa")


class MARMASpecification(MARMASettings):
    allows_gaps: ClassVar = False

    @property
    def margins(self) -> tuple[int, int]:
        return self.mar.margins

    @property
    def is_quick(self) -> bool:
        return False

    def frame(self, y: Any, exog: Any, length: int | None = None) -> Sample:
        return self.mar.frame(y, exog, length)

    def problem(self, sample: Sample) -> "MARMAProblem":
        return MARMAProblem(sample, self)

    def solve(self, sample: Sample) -> Estimate:
        problem = self.problem(sample)
        best = locate(problem, self)
        return conclude(problem, self, best._replace(x=problem.likelihood.identified(best.x)))


class MARMAProblem(Problem):
    likelihood: MARMALikelihood

    def __init__(self, sample: Sample, specification: MARMASpecification) -> None:
        self.mar, moving = MARProblem(sample, specification.mar), specification.moving
        plain, self.data_faults = self.mar.likelihood, self.mar.data_faults
        reach = moving.reach(specification.moving_orders).astype(plain.box.lower.dtype)
        sides = [-reach, reach]
        if specification.fixed is not None:
            held = moving.from_coefs(-jnp.asarray(specification.fixed, reach.dtype))
            sides = [jnp.where(jnp.isnan(held), side, held) for side in sides]
        self.n_coefs = self.mar.n_coefs + len(reach)
        parts = (
            Box(*map(jnp.append, sides, plain.box)),
            FilteredRegression(plain.regression, (moving.r, moving.s)),
            MARMACoordinates(moving, plain.coordinates, specification.presample),
        )
        if specification.presample == "estimate" and len(reach):
            self.likelihood = PresampleLikelihood(*parts)
        elif specification.mar.volatility is None:
            self.likelihood = MARMALikelihood(*parts)
        else:
            leads = jnp.asarray(specification.mar.orders.s)
            self.likelihood = VolatileMARMALikelihood(*parts, leads)

    def starts(self, likelihood: MARMALikelihood, specification: MARMASpecification) -> MARMAStarts:
        return MARMAStarts(likelihood, specification)

    def outcomes(self, best: LocalResult) -> dict[Status, Array]:
        split = self.likelihood.coordinates.split
        outcomes = self.mar.outcomes(best._replace(x=split(best.x)[1]))
        outcomes[Status.UNIT_ROOT] |= split(self.likelihood.box.binds(best.x))[0].any()
        return outcomes


def specify_marma(
    r: int,
    s: int,
    ma_lags: int = 0,
    ma_leads: int = 0,
    noise: Any = "t",
    const: bool = True,
    *,
    method: str = "aml",
    volatility: str | Volatility | None = None,
    presample: str = "zero",
    regressors: int = 0,
    max_orders: tuple[int, int] | None = None,
    fixed: Named | None = None,
    start: MARMA | Named | None = None,
    **options: Any,
) -> MARMASpecification:
    """Check the options. With `max_orders`, in a frame for any orders up to those two totals."""
    as_choice(method, "method for a MARMA,", ["aml"])
    lags, leads = as_count(ma_lags, "ma_lags"), as_count(ma_leads, "ma_leads")
    max_order, max_moving = max_orders or (None, None)
    family = specify_mar(r, s, noise).family
    if family.has_kink or family.is_tabulated:
        raise ValueError(
            "A MARMA is not fitted with stable errors, or a kinked density. Use t laws."
        )
    orders = Orders.of(lags, leads, max_moving)
    names = name_parameters((r, s, lags, leads), family, regressors, volatility_family(volatility))
    if isinstance(start, MARMA):
        start = dict(zip(start.parameter_names, start.params, strict=True))
    held, others = _checked({} if fixed is None else fixed, names, family, "fixed")
    first, rest = _checked({} if start is None else start, names, family, "start")
    options |= {"max_order": max_order, "fixed": others, "start": rest}
    mar = specify_mar(
        r, s, noise, "aml", const, volatility=volatility, regressors=regressors, **options
    )
    if len(orders.causal) * len(mar.orders.causal) > MAX_ALLOCATIONS:
        raise ValueError(
            f"These orders give more than {MAX_ALLOCATIONS} ways to share the roots between lags "
            "and leads, which is all that the search covers. Use lower orders."
        )
    frame = (lags, leads) if max_moving is None else (max_moving, max_moving)
    slots = name_parameters((0, 0, *frame), family)[: sum(frame)]
    direct = [any(is_coefficient(name, side) for name in held) for side in _MOVING]
    begun = [as_vector(first, slots), mar.start]
    count = np.int32(mar.n_params + lags + leads - len(held))
    return MARMASpecification(
        family=mar.family,
        n_params=count,
        procedure=mar.procedure,
        mar=dataclasses.replace(mar, start=None, n_params=count),
        moving=LagsAndLeads(*frame, (direct[0], direct[1])),
        moving_orders=orders,
        fixed=as_vector(held, slots) if held else None,
        start=None if start is None else numpy_for(begun).concatenate(begun),
        presample=checked_presample(presample, volatility),
    )


def _checked(
    values: Named, names: list[str], family: ScalarNoise, option: str
) -> tuple[Named, Named]:
    """The values of the moving averages, and the others."""
    checked = named_values(values, names, option)
    for side in _MOVING:
        own = [name for name in names if is_coefficient(name, side)]
        # Free coefficients may yet make a partly fixed polynomial invertible.
        if not is_traced(checked) and (option == "start" or set(own) <= set(checked)):
            coefs: dict[str, Any] = {side: [checked.get(name, 0.0) for name in own]}
            MARMA(**coefs, noise=family)
    moving = {
        name: value for name, value in checked.items() if is_coefficient(name, "|".join(_MOVING))
    }
    return moving, {name: value for name, value in checked.items() if name not in moving}
