"""The argument `volatility`, and what it can be combined with."""

from jaxmar._utils.arrays import as_choice
from jaxmar.models.volatility.base import Volatility
from jaxmar.models.volatility.score_driven import Leveraged, ScoreDriven
from jaxmar.noise import ScalarNoise


def volatility_family(volatility: str | Volatility | None) -> Volatility | None:
    """What an estimator's `volatility` stands for."""
    if volatility is None or isinstance(volatility, Volatility):
        return volatility
    if as_choice(volatility, "volatility", ["gas", "leverage"]) == "leverage":
        return Leveraged(0.1, 0.8, 0.0)
    return ScoreDriven(0.1, 0.8)


def has_a_score(noise: ScalarNoise) -> bool:
    return noise.is_parametric and not noise.has_kink and not noise.is_tabulated


def require_a_score(noise: ScalarNoise, regressors: int) -> None:
    if regressors:
        raise ValueError(
            "A changing scale cannot be combined with regressors: a model with leads anticipates "
            "them, and the scale must follow from the past alone. Leave out exog or volatility."
        )
    if not has_a_score(noise):
        raise ValueError(
            f"A changing scale is not available with {noise.family_name} errors. Use 't', "
            "'skew_t', 'cauchy' or 'normal' errors, or leave out volatility."
        )
