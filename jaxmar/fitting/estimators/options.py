"""The options that the estimators of all jaxmar's own models share."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.estimation.specification import Named
from jaxmar.fitting.base import Fit
from jaxmar.fitting.single import ModelEstimator, ModelFit
from jaxmar.models import Model, Volatility

Keywords = dict[str, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchEstimator(ModelEstimator):
    """Its fields are the arguments of `estimate_mar` and its like."""

    can_hold: ClassVar[bool] = True

    noise: object = "t"
    """A name, or a law of jaxmar's or numpyro's."""
    method: str = "aml"
    const: bool = True
    volatility: str | Volatility | None = None
    fixed: Named | None = None
    start: Model | Named | None = None
    optimizer: object = dataclasses.field(default=None, metadata={"is_saved": False})
    """One from optax. It is made of closures, and refits reach the same maximum without it."""
    max_steps: int | None = None
    cov_type: str | None = None
    history: bool = False
    transforms: str | Sequence[int | Callable[..., Values]] | None = None
    lags: int | None = None
    ridge: float | None = None
    bandwidth: Values = None

    @classmethod
    def of(cls, **options: Any) -> Self:
        if unknown := options.keys() - {field.name for field in dataclasses.fields(cls)}:
            raise TypeError(
                f"This fit has no option {' or '.join(map(repr, sorted(unknown)))}. Its help lists "
                "those that it takes."
            )
        return cls(**options)

    @property
    def method_name(self) -> str:
        return self.method

    @property
    def has_constant(self) -> bool:
        return self.const

    @property
    def held(self) -> Named:
        return {} if self.fixed is None else dict(self.fixed)

    def holding(self, values: Named) -> Self:
        return dataclasses.replace(self, fixed={**self.held, **values}, start=None)

    def for_other_data(self) -> Self:
        return dataclasses.replace(self, start=None, history=False)

    def starting_from(self, fit: Fit) -> Self:
        assert isinstance(fit, ModelFit)
        return dataclasses.replace(self, start=fit.model)

    def for_bootstrap(self, model: Model) -> Self:
        """Components keep their order and sign only if each refit starts from them."""
        return dataclasses.replace(self, start=model) if model.noise.has_components else self

    def keywords(self, data: Dataset, names: Iterable[str]) -> Keywords:
        """Its fields, in which `fixed` and `start` call these parameters by the model's names."""
        internal = {self.label(name, data): name for name in names}
        keywords = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        for option in ("fixed", "start"):
            if isinstance(values := keywords[option], Mapping | pd.Series):
                keywords[option] = {internal.get(name, name): x for name, x in values.items()}
        if data.skips and self.volatility is not None and self.cov_type is None:
            # The scale misses the scores in a gap, so the likelihood is only an approximation.
            keywords["cov_type"] = "sandwich"
        return keywords | {"regressors": data.exog.shape[1]}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"optimizer": None}
