"""The figures of section 6."""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxmar as jm
from replicate.drawing import cross_correlations, panels, series
from replicate.gourieroux_jasiak_2024 import application
from replicate.gourieroux_jasiak_2024.simulations import (
    SPIKY,
    at_their_origin,
    by_squares,
    joint_density,
    spiky_fit,
)
from replicate.run import Run, sample


def paths(_: Run) -> Figure:
    """Gourieroux and Jasiak (2024), Figure 1: a simulated mixed VAR(1)"""
    (figure, ax), y = panels(height=2.8), sample(SPIKY, 600)
    ax.plot(y[:, 0], "k", label="y1")
    ax.plot(y[:, 1], "C3", label="y2")
    ax.legend(ncols=2)
    return figure


def density(run: Run) -> Figure:
    """Gourieroux and Jasiak (2024), Figure 2: the estimated predictive density"""
    model, y = spiky_fit().model, at_their_origin()
    grid, values = joint_density(model, y, "kernel")
    figure, (joint, *margins) = panels(1, 3, 2.7)
    joint.contourf(grid[..., 0], grid[..., 1], values, 9, cmap="Blues")
    joint.set(title="joint", xlabel="y1", ylabel="y2")
    options = {"key": jax.random.key(0), "draws": run.count(50_000)}
    estimated = jm.forecast(model, y, 1, stationary="kernel", **options)
    true = jm.forecast(SPIKY, y, 1, **options)
    for k, (ax, x) in enumerate(zip(margins, (grid[0, :, 0], grid[:, 0, 1]), strict=True)):
        ax.plot(x, estimated.marginal(k).pdf(x)[0], label="estimated")
        ax.plot(x, true.marginal(k).pdf(x)[0], "k:", label="true")
        ax.set(title="marginal", xlabel=f"y{k + 1}")
    figure.legend(*margins[0].get_legend_handles_labels(), loc="outside lower right", ncols=2)
    return figure


def forecasts(_: Run) -> Figure:
    """Gourieroux and Jasiak (2024), Figure 3: 100 forecasts one step ahead"""
    y, dates = sample(SPIKY, 600), np.arange(500, 600)
    model = by_squares(y[:500]).model

    def summary(past: jax.Array) -> tuple[jax.Array, jax.Array]:
        law = jm.forecast(model, past, 1, key=jax.random.key(0), draws=2000, stationary="kernel")
        return law.mode()[0], law.interval(0.8)[0]

    modes, ends = jm.map_series(summary, np.stack([y[t - 500 : t] for t in dates]))
    figure, column = panels(2, 1, 4, sharex=True)
    for k, ax in enumerate(column):
        (lower, upper), outcomes = ends[:, :, k].T, y[500:, k]
        ax.fill_between(dates + 1, lower, upper, alpha=0.25, linewidth=0, label="80% interval")
        ax.plot(dates + 1, modes[:, k], label="mode")
        ax.plot(dates + 1, outcomes, "k.", label="outcome")
        inside = np.sum((lower <= outcomes) & (outcomes <= upper))
        ax.set(title=f"y{k + 1}: {inside} of 100 inside")
    figure.legend(*column[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def prices(run: Run) -> Figure:
    """Gourieroux and Jasiak (2024), Figure 4: Bitcoin and Ether in dollars"""
    return series(dict(application.prices(run).items()))


def errors(run: Run) -> Figure:
    """Gourieroux and Jasiak (2024), Figure 5: correlations of the residuals"""
    return cross_correlations(application.fit(run).resid, application.NAMES)


def squares(run: Run) -> Figure:
    """Gourieroux and Jasiak (2024), Figure 6: correlations of the squared residuals"""
    return cross_correlations(application.fit(run).resid ** 2, application.NAMES)


def states(run: Run) -> Figure:
    """Gourieroux and Jasiak (2024), Figure 7: the state variables"""
    return series({name.removesuffix("1"): x for name, x in application.fit(run).states.items()})


def shocks(run: Run) -> Figure:
    """Gourieroux and Jasiak (2024), section 6.2: responses to a common bubble shock"""
    return application.fit(run).bubble_shock(draws=run.count(500)).plot()


FIGURES = {
    "gj24-figure-1": paths,
    "gj24-figure-2": density,
    "gj24-figure-3": forecasts,
    "gj24-figure-5": errors,
    "gj24-figure-6": squares,
    "gj24-figure-shocks": shocks,
}
PLOTS_OF_DATA = {"gj24-figure-4": prices, "gj24-figure-7": states}
