"""What the search for a MAR must know: its orders, what is fixed, and where to start."""

import itertools
import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np

from jaxmar._utils.arrays import Parameter, as_count
from jaxmar.estimation.specification import Procedure, Searched
from jaxmar.models import Volatility
from jaxmar.noise import ScalarNoise

MAX_ORDER = 60
MAX_ALLOCATIONS = 5000


def orders_up_to(highest: int, name: str) -> list[tuple[int, int]]:
    """Each number of lags and of leads, up to this total."""
    totals = range(as_count(highest, name) + 1)
    if len(totals) > MAX_ORDER + 1:
        raise ValueError(f"{name} may be at most {MAX_ORDER}, but is {highest}. Use lower orders.")
    return [(lags, total - lags) for total in totals for lags in range(total + 1)]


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


class Prior(NamedTuple):
    """Independent normal laws of the last free parameters, in their standard units."""

    means: Any
    precisions: Any

    def log_density(self, x: Any) -> Any:
        return -(self.precisions * (x[-len(self.means) :] - self.means) ** 2).sum() / 2


class MARSettings(Searched):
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
    volatility: Volatility | None
    """One that stands for its family."""
    prior: Prior | None = None
    """For a score-driven scale. It makes the fit a posterior mode."""
