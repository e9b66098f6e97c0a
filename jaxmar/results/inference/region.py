"""A confidence region for the two roots of a MAR(1,1) (Fries and Zakoian 2017, Example 4.1)."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxmar.results.summary import Printable, Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CORE_STEPS, _BOUNDARY_POINTS = 10, 2000


class RootRegion(Printable):
    """What `confidence_region` returns: the (phi, psi) whose causal form lies in an ellipse.

    That form has the coefficients phi + psi and -phi psi, so the region is symmetric about
    phi = psi. It is empty if the data reject real roots.
    """

    def __init__(self, draws: np.ndarray, roots: np.ndarray, alpha: float) -> None:
        self._roots, self._level = roots, 1 - alpha
        self._centre, core = np.median(draws, axis=0), draws
        # The draws may have no variance, so the nearer half of them gives the shape.
        for _ in range(_CORE_STEPS):
            self._axes = _axes_of(core)
            distances = self._distance(draws)
            core = draws[distances <= np.median(distances)]
        self._axes *= np.quantile(distances, 1 - alpha, method="weibull")

    def contains(self, phi: Any, psi: Any) -> Any:
        """Whether the region holds each pair.

        Args:
            phi: The coefficient of the lag, or an array of them.
            psi: The coefficient of the lead, or an array that broadcasts with `phi`.
        """
        return self._distance(np.stack([np.add(phi, psi), -np.multiply(phi, psi)], axis=-1)) <= 1

    @property
    def boundary(self) -> pd.DataFrame:
        """Points around the half of the region in which phi is the smaller root."""
        angles = np.linspace(0, 2 * np.pi, _BOUNDARY_POINTS)
        total, second = self._centre[:, None] + self._axes @ [np.cos(angles), np.sin(angles)]
        is_real = total**2 + 4 * second >= 0
        # The first complex point at each end closes the boundary on the diagonal.
        kept = is_real | np.roll(is_real, 1) | np.roll(is_real, -1)
        total, gap = total[kept], np.sqrt(np.maximum(total**2 + 4 * second, 0)[kept])
        return pd.DataFrame({"phi": (total - gap) / 2, "psi": (total + gap) / 2})

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Both halves, with the estimates if they are real.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.
        """
        from jaxmar.results.plots.tails import plot_region

        return plot_region(self.boundary, self._roots, self._level, ax)

    def _printed(self) -> Summary:
        title = f"{100 * self._level:g}% region for (phi, psi)"
        ends = self.boundary.set_axis(["one root", "the other"], axis=1)
        if ends.empty:
            return Summary(title, {}, [], ["It is empty, because the roots are complex."])
        return Summary(title, {}, [ends.agg(["min", "max"]).T.map("{:.3f}".format)])

    def _distance(self, coefs: np.ndarray) -> np.ndarray:
        return np.linalg.norm((coefs - self._centre) @ np.linalg.inv(self._axes).T, axis=-1)


def _axes_of(points: np.ndarray) -> np.ndarray:
    """A root of their covariance, by a way that survives a few huge points."""
    _, lengths, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return directions.T * lengths
