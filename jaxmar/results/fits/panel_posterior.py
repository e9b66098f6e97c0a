"""Draws from the posterior of a panel on the pandas door."""

from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxmar.data.soundness import warnings_about
from jaxmar.fitting.posterior import PanelDraws
from jaxmar.results.common import check_alpha
from jaxmar.results.fits.posterior import Posterior, about_the_chains, described, with_whole_sizes
from jaxmar.results.stored import Storable
from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PanelPosterior(Printable, Storable, presents=PanelDraws):
    """What `jaxmar.bayes.fit_panel` returns. `posterior[name]` is the `Posterior` of one series."""

    def __init__(self, draws: PanelDraws) -> None:
        super().__init__(draws)
        self._members = {each.data.y.name: each for each in draws.members}
        self._checks = draws.checks
        self.population = draws.population
        """A row for each draw, with the mean and the standard deviation of each pooled parameter
        over all series that the population could give. With lags and leads, "share led" is the
        share of them whose largest root is a lead."""
        self.warnings = list(self._doubts())
        """The reasons to doubt these draws."""

    def __getitem__(self, name: Hashable) -> Posterior:
        if name not in self._members:
            raise KeyError(f"There is no series {name!r}. They are {list(self._members)}.")
        return Posterior(self._members[name])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The first axis is the draw, and the second the series."""
        groups = [each.models.parameter_groups() for each in self._members.values()]
        return {name: np.stack([own[name] for own in groups], axis=1) for name in groups[0]}

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """That of `Posterior`, with a row for each series and parameter.

        Args:
            alpha: The posterior probability outside each interval.
        """
        tables = {name: self[name].summary_frame(alpha) for name in self}
        return pd.concat(tables, names=["series", "parameter"])

    def summary(self, alpha: float = 0.05) -> Summary:
        """The population, each series' medians and worst diagnostics, and any warnings.

        Args:
            alpha: The posterior probability outside each interval.
        """
        rows = {
            name: {
                **self[name].to_frame().median(),
                "r_hat": each.checks["r_hat"].max(),
                "ess": each.checks["ess"].min(),
            }
            for name, each in self._members.items()
        }
        tables = [described(self.population, self._checks, alpha), pd.DataFrame(rows).T]
        facts = {"Series": len(self), "Draws": len(self.population)}
        notes = [f"Warning: {text}" for text in self.warnings]
        return Summary(self._title, facts, list(map(with_whole_sizes, tables)), notes)

    def plot_forest(self, alpha: float = 0.05) -> "Figure":
        """Each series' intervals for each pooled parameter, over that of the population's mean.

        Args:
            alpha: The posterior probability outside each interval.
        """
        from jaxmar.results.plots.posterior import plot_forest

        means = self.population.filter(like="mean of ")
        means = means.rename(columns=lambda name: name.removeprefix("mean of "))
        draws = pd.concat({name: self[name].to_frame() for name in self}, axis=1)
        tables = {name: draws.xs(name, axis=1, level=-1) for name in means}
        return plot_forest(tables, means, check_alpha(alpha))

    @property
    def _title(self) -> str:
        models = next(iter(self._members.values())).models
        return f"Posterior of a panel of {models.title} with {models.noise.family_name} errors"

    def _doubts(self) -> Iterator[str]:
        for name, each in self._members.items():
            yield from (f"{name}: {text}" for text in warnings_about(each.data))
        parts = {"The population": self._checks} | {k: x.checks for k, x in self._members.items()}
        r_hats = pd.Series([each["r_hat"].max() for each in parts.values()])
        sizes = np.array([each["ess"].min() for each in parts.values()])
        if texts := list(about_the_chains(r_hats, sizes.min())):
            yield from texts
            yield f"{list(parts)[sizes.argmin()]} has the fewest effective draws."
