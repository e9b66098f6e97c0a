"""What a sampler leaves of a posterior."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values
from jaxmar.data.dataset import Dataset
from jaxmar.models import Model


@dataclass(frozen=True, eq=False)
class Draws:
    data: Dataset
    models: Model
    """Stacked along a first axis."""
    modes: pd.DataFrame
    checks: pd.DataFrame
    """R-hat and the effective number of draws, for each parameter."""
    facts: Mapping[str, Values]
    """`chains`, `log_marginal` and its `error`; for a VAR, `roots` and their `prior` too."""
    prior_params: np.ndarray | None = None
    """A row for each draw from the prior."""


@dataclass(frozen=True, eq=False)
class PanelDraws:
    members: tuple[Draws, ...]
    population: pd.DataFrame
    """A row for each draw."""
    checks: pd.DataFrame
    """Those of the population's columns."""
