"""The marginal likelihood and the mass of each mode, by adaptive importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from scipy import special

from jaxmar._utils.eager import Eager
from jaxmar.bayes.target import Target

_DF, _MOST_MODES, _NEGLIGIBLE = 6.0, 12, 15.0
_BATCH, _ADAPTATIONS, _FINAL_BATCHES = 2048, 3, 8

_log_probs = Eager(
    lambda target, points: jax.lax.map(target.log_prob, points, batch_size=16),
    "the weights of the modes",
)


@dataclass(frozen=True)
class Modes:
    """A mixture of t laws on the free parameters. Each point belongs to its likeliest component."""

    centres: np.ndarray
    factors: np.ndarray
    log_masses: np.ndarray

    @classmethod
    def by_laplace(cls, points: np.ndarray, heights: np.ndarray, hessians: np.ndarray) -> "Modes":
        """From the local optima of many starts, several of which are the same mode."""
        found: list[tuple[float, np.ndarray, np.ndarray]] = []
        heights = np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf)
        for k in np.argsort(-heights)[: np.isfinite(heights).sum()]:
            is_new = all(
                np.linalg.norm(np.linalg.solve(root, points[k] - x)) > 0.5 for _, x, root in found
            )
            if is_new and (np.linalg.eigvalsh(-hessians[k]) > 0).all():
                root = np.linalg.cholesky(np.linalg.inv(-hessians[k]))
                found.append((heights[k] + np.log(np.diag(root)).sum(), points[k], root))
        if not found:
            raise ValueError(
                "No mode of the posterior was found. Check that the priors allow values near a "
                "maximum-likelihood fit, and that they are smooth there."
            )
        found.sort(key=lambda mode: -mode[0])
        kept = [mode for mode in found[:_MOST_MODES] if mode[0] > found[0][0] - _NEGLIGIBLE]
        masses, centres, factors = map(np.array, zip(*kept, strict=True))
        return cls(centres, factors, special.log_softmax(masses))

    def log_densities(self, x: np.ndarray) -> np.ndarray:
        """A row for each component."""
        size, z = (
            x.shape[1],
            np.linalg.inv(self.factors) @ np.swapaxes(x - self.centres[:, None], 1, 2),
        )
        height = (
            special.gammaln((_DF + size) / 2)
            - special.gammaln(_DF / 2)
            - size / 2 * np.log(_DF * np.pi)
        )
        height -= np.linalg.slogdet(self.factors)[1][:, None]
        return height - (_DF + size) / 2 * np.log1p(np.sum(z * z, axis=1) / _DF)

    def owners(self, x: np.ndarray) -> np.ndarray:
        return np.argmax(self.log_densities(x) + self.log_masses[:, None], axis=0)

    def draw(self, generator: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and their log density. Small modes get more than their share."""
        shares = 0.7 * np.exp(self.log_masses) + 0.3 / len(self.centres)
        sizes = np.diff(np.round(count * np.append(0, np.cumsum(shares)))).astype(int)
        z = generator.normal(size=(count, self.centres.shape[1]))
        z /= np.sqrt(generator.chisquare(_DF, (count, 1)) / _DF)
        parts = zip(self.centres, self.factors, np.split(z, np.cumsum(sizes)[:-1]), strict=True)
        x = np.vstack([centre + own @ factor.T for centre, factor, own in parts])
        return x, special.logsumexp(self.log_densities(x), axis=0, b=sizes[:, None] / count)

    def refitted(self, x: np.ndarray, log_weights: np.ndarray) -> "Modes":
        """Each component moves towards its points' moments, as far as their number allows."""
        shares = special.log_softmax(self.log_densities(x) + self.log_masses[:, None], axis=0)
        centres, factors = [], []
        for centre, factor, logs in zip(
            self.centres, self.factors, shares + log_weights, strict=True
        ):
            weights = special.softmax(logs)
            trust, mean = 1 / (1 + 5 * len(centre) * np.sum(weights**2)), weights @ x
            scatter = (x - mean).T * weights @ (x - mean)
            centres.append(trust * mean + (1 - trust) * centre)
            factors.append(np.linalg.cholesky(trust * scatter + (1 - trust) * factor @ factor.T))
        masses = special.log_softmax(special.logsumexp(shares + log_weights, axis=1))
        return Modes(np.array(centres), np.array(factors), masses)


def embedded(target: Target, x: np.ndarray) -> np.ndarray:
    """Rows of the numbers that are free, with the held ones put among them."""
    free = np.asarray(target.free)
    return np.where(free, x @ np.eye(len(free))[free], target.box.lower)


def adapted_modes(
    target: Target, optima: tuple[np.ndarray, ...], generator: np.random.Generator
) -> Modes:
    free, (ends, heights, hessians) = np.asarray(target.free), optima
    modes = Modes.by_laplace(ends[:, free], heights, hessians[:, free][:, :, free])
    for _ in range(_ADAPTATIONS):
        modes = modes.refitted(*_weighted(target, modes, generator, 1))
    return modes


def _weighted(
    target: Target, modes: Modes, generator: np.random.Generator, batches: int
) -> tuple[np.ndarray, np.ndarray]:
    x, log_proposal = modes.draw(generator, batches * _BATCH)
    log_probs = [_log_probs(target, part) for part in np.split(embedded(target, x), batches)]
    return x, np.concatenate(log_probs) - log_proposal


@dataclass(frozen=True)
class Evidence:
    modes: Modes
    embed: Callable[[np.ndarray], np.ndarray]
    """Puts the fixed parameters among the free ones."""
    points: np.ndarray
    weights: np.ndarray
    log_marginal: float

    @classmethod
    def of(
        cls, target: Target, optima: tuple[np.ndarray, ...], generator: np.random.Generator
    ) -> "Evidence":
        modes = adapted_modes(target, optima, generator)
        x, log_weights = _weighted(target, modes, generator, _FINAL_BATCHES)
        return cls(
            modes,
            partial(embedded, target),
            x,
            special.softmax(log_weights),
            special.logsumexp(log_weights) - np.log(len(x)) - target.log_prior_mass(),
        )

    @property
    def error(self) -> float:
        """The standard error of `log_marginal`."""
        return float(np.sqrt(np.sum((self.weights - 1 / len(self.weights)) ** 2)))

    def probabilities(self, groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Of each group of the points, with standard errors."""
        inside = groups == np.arange(count)[:, None]
        masses = inside @ self.weights
        return masses, np.sqrt((inside - masses[:, None]) ** 2 @ self.weights**2)
