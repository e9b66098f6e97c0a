"""Arguments and tables that recur on the pandas door."""

from typing import Any

import numpy as np
import pandas as pd


def check_alpha(alpha: float, name: str = "alpha") -> float:
    if not 0 < alpha < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.05 or 0.8, but is {alpha}.")
    return alpha


def root_table(roots: np.ndarray, labels: Any) -> pd.DataFrame:
    columns = {"real": roots.real, "imaginary": roots.imag, "modulus": abs(roots)}
    return pd.DataFrame(columns, pd.Index(labels, name="inverse root"))


def product_index(**levels: Any) -> pd.MultiIndex:
    """Its levels keep their order, so that pandas takes it as sorted and looks it up quietly."""
    codes = np.indices([len(level) for level in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex(list(map(list, levels.values())), list(codes), names=list(levels))


def index_in_order(rows: list[tuple[Any, ...]], names: list[str]) -> pd.MultiIndex:
    """Likewise, from the labels of each row."""
    columns = [pd.factorize(pd.Index([row[k] for row in rows])) for k in range(len(names))]
    return pd.MultiIndex([x[1] for x in columns], [x[0] for x in columns], names=names)
