"""From any estimator and its data to draws from the posterior."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jax import Array

from jaxmar._utils.arrays import as_count, as_key
from jaxmar._utils.eager import Eager
from jaxmar.bayes.evidence import Evidence
from jaxmar.bayes.priors.base import Prior, Priors, check_priors
from jaxmar.bayes.priors.root_counts import count_prior
from jaxmar.bayes.priors.scalar import ScalarPrior
from jaxmar.bayes.priors.vector import MultiplicativePrior, VARPrior
from jaxmar.bayes.sampling import convergence, mixed, run_modes
from jaxmar.bayes.target import Target, find_modes
from jaxmar.data.dataset import Dataset
from jaxmar.data.soundness import check_variation
from jaxmar.estimation import Status
from jaxmar.estimation.mar.specification import MARSpecification
from jaxmar.estimation.marma.specification import MARMASpecification
from jaxmar.estimation.multiplicative.specification import MultiplicativeSpecification
from jaxmar.estimation.var.starts import count_starts
from jaxmar.fitting.posterior import Draws
from jaxmar.fitting.single import Margins, ModelEstimator, check_gaps, framed, require_sound_data
from jaxmar.results.common import check_alpha

MAX_DRAWS = 10**6
_SCATTERED_STARTS, _COMMON_ROOTS, _PRIOR_DRAWS = 8, 5, 1000

_find_modes = Eager(find_modes, "the posterior's modes", "kind", "count")
models_at = Eager(lambda prior, points: jax.vmap(prior.model)(points), "the posterior's models")
_prior_models = Eager(
    lambda prior, box, keys: jax.lax.map(lambda key: prior.sample(key, box).params, keys),
    "the prior's draws",
    brief=True,
)


class Effort(NamedTuple):
    """The `sampling` options of a fit."""

    draws: int
    """Of each chain."""
    chains: int
    warmup: int
    acceptance: float

    @classmethod
    def of(
        cls,
        *,
        draws: int = 4000,
        chains: int = 4,
        warmup: int = 300,
        target_accept: float = 0.9,
        **unknown: Any,
    ) -> Self:
        if unknown:
            raise TypeError(
                f"This fit has no option {' or '.join(map(repr, unknown))}. Those of its sampler "
                "are draws, chains, warmup and target_accept."
            )
        if as_count(draws, "draws", 25 * as_count(chains, "chains", 2)) > MAX_DRAWS:
            raise ValueError(f"draws may be at most {MAX_DRAWS:,}, but is {draws}.")
        acceptance = check_alpha(target_accept, "target_accept")
        return cls(-(-draws // chains), chains, as_count(warmup, "warmup", 20), acceptance)


class Plan(NamedTuple):
    """All that differs from model to model."""

    specification: Any
    kind: type[Prior]
    given: Priors
    starts: int
    margins: Margins | None = None
    """Of the errors that count, if not the specification's own."""

    @classmethod
    def of(cls, specification: Any, data: Dataset, priors: Any) -> "Plan":
        if isinstance(specification, MARSpecification | MARMASpecification):
            return _scalar_plan(specification, priors)
        return _vector_plan(specification, len(data.names), priors)

    def modes(self, data: Dataset, length: int | None = None) -> tuple[Target, tuple[Any, ...]]:
        """The target, and the ends of its searches."""
        specification = self.specification
        specification.check_length(len(data.index))
        margins = self.margins or specification.margins
        errors = specification.fewest_observations - sum(specification.margins)
        check_gaps(data, margins, errors + sum(margins))
        check_variation(data, bool(getattr(specification, "mar", specification).centred))
        sample = framed(data.values, data.regressors, specification, length, self.margins)
        static = {"kind": self.kind, "count": self.starts}
        target, status, optima = _find_modes(sample, specification, self.given, **static)
        require_sound_data(Status(int(status)), data, margins)
        return target, optima


def _scalar_plan(specification: MARSpecification | MARMASpecification, priors: Any) -> Plan:
    has_average = isinstance(specification, MARMASpecification)
    mar: Any = getattr(specification, "mar", specification)
    sides = ["phi", "psi", *(["theta", "kappa"] if has_average else [])]
    rows, order = mar.orders.causal.shape
    is_held = any(mar.direct)
    if isinstance(specification, MARMASpecification):
        moving_rows, moving_order = specification.moving_orders.causal.shape
        rows *= moving_rows * _COMMON_ROOTS
        order += moving_order
        is_held |= specification.fixed is not None
    if is_held:
        raise ValueError(
            f"{' and '.join(sides)} cannot be fixed in a posterior. Give them a narrow prior."
        )
    starts = rows + _SCATTERED_STARTS * order
    names = [*sides, *mar.family.parameter_names, "const", "exog"]
    if mar.volatility is not None:
        starts *= len(mar.volatility.starts())
        names += mar.volatility.parameter_names
    # All orders of a shared frame are judged on the errors that the highest would leave.
    return Plan(specification, ScalarPrior, check_priors(priors, names), starts, (mar.r, mar.s))


def _vector_plan(specification: Any, n: int, priors: Any) -> Plan:
    if not specification.family.is_elliptical:
        raise ValueError(
            "Independent components have no fixed order, so their posterior is not sampled. Use "
            "noise='t'."
        )
    names, starts = (
        ["scale", *specification.family.shapes, "const"],
        count_starts(n * specification.p),
    )
    if isinstance(specification, MultiplicativeSpecification):
        given = check_priors(priors, ["phi", "psi", *names])
        return Plan(
            dataclasses.replace(specification, direct=True), MultiplicativePrior, given, starts
        )
    given, held = (
        check_priors(priors, ["coefs", *names, "n_noncausal"]),
        int(specification.n_noncausal),
    )
    by_count = count_prior(given, n, specification.p, None if held < 0 else held)
    return Plan(specification, VARPrior, given | {"n_noncausal": by_count}, starts)


def generator_from(key: Array) -> np.random.Generator:
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))).tolist())


def sample_posterior(
    estimator: ModelEstimator, data: Dataset, priors: Any, key: Array, effort: Effort
) -> Draws:
    """Find the modes, weigh them by importance sampling, and run NUTS within each."""
    key, generator = as_key(key), generator_from(key)
    plan = Plan.of(estimator.specify(data), data, priors)
    target, optima = plan.modes(data)
    evidence = Evidence.of(target, optima, generator)

    def models(points: np.ndarray) -> Any:
        return models_at(target.prior, evidence.embed(points.reshape(-1, points.shape[-1])))

    owners = evidence.modes.owners(evidence.points)
    masses, errors = evidence.probabilities(owners, len(evidence.modes.centres))
    runs = run_modes(target, evidence, masses, key, **effort._asdict())
    drawn = models(mixed(runs, masses, generator))
    names = [estimator.label(name, data) for name in drawn.parameter_names]
    rows, r_hats, sizes = [], [], []
    for k, run in runs.items():
        values = models(run.points).params.reshape(effort.chains, -1, len(names))
        inside = run.owners == k
        r_hat, size = convergence(values, inside)
        medians = np.median(values[inside] if inside.any() else values[0], axis=0)
        worst = np.fmax.reduce(r_hat), np.fmin.reduce(size)
        rows.append([masses[k], errors[k], *worst, run.divergences, *medians])
        r_hats.append(r_hat)
        sizes.append(masses[k] * size)
    modes = pd.DataFrame(rows, columns=["mass", "error", "r_hat", "ess", "divergences", *names])
    checks = pd.DataFrame({"r_hat": np.fmax.reduce(r_hats), "ess": np.sum(sizes, axis=0)}, names)
    facts: dict[str, Any] = {
        "chains": effort.chains,
        "log_marginal": float(evidence.log_marginal),
        "error": evidence.error,
    }
    if plan.kind is VARPrior:
        facts |= _about_the_roots(evidence, models(evidence.points), plan.given["n_noncausal"])
    keys = jax.random.split(jax.random.fold_in(key, MAX_DRAWS), _PRIOR_DRAWS)
    return Draws(data, drawn, modes, checks, facts, _prior_models(target.prior, target.box, keys))


def _about_the_roots(evidence: Evidence, models: Any, by_count: Any) -> dict[str, Any]:
    masses, errors = evidence.probabilities(models.n_noncausal, len(by_count.errors))
    from_the_prior = masses**2 * ((np.eye(len(masses)) - masses) ** 2 @ by_count.errors**2)
    return {
        "roots": np.array([masses, np.sqrt(errors**2 + from_the_prior)]),
        "prior": by_count.probabilities,
        "error": math.hypot(evidence.error, *masses * by_count.errors),
    }
