"""A fit as JSON and arrays, and back. A file can name no code to run."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxmar import noise
from jaxmar.data.dataset import Dataset
from jaxmar.data.seasons import Season
from jaxmar.data.tendencies import Tendencies
from jaxmar.data.trend import FittedTrend, HodrickPrescott
from jaxmar.estimation.estimate import Estimate, History
from jaxmar.fitting.base import Estimator, Fit
from jaxmar.fitting.book import Book, Holding, Risk, Terms
from jaxmar.fitting.estimators.candidates import Candidate, Member
from jaxmar.fitting.estimators.vector import Allocations
from jaxmar.fitting.posterior import Draws, PanelDraws
from jaxmar.models import Model, Volatility
from jaxmar.storage import indexes


class UnknownClassError(LookupError):
    """A file names a class that this process has not defined."""


def _records() -> dict[str, Any]:
    """The dataclasses that a file may hold. Those from outside jaxmar carry their module's name."""
    kinds: list[type] = [
        *(Dataset, FittedTrend, HodrickPrescott, Season, Tendencies),
        *(Model, Volatility, noise.Noise, Estimate),
        *(Estimator, Fit, Allocations, Candidate, Member, Draws, PanelDraws),
        *(Book, Holding, Risk, Terms),
    ]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {_record_name(kind): kind for kind in kinds}


def _record_name(kind: type) -> str:
    is_ours = kind.__module__.partition(".")[0] == "jaxmar"
    return kind.__name__ if is_ours else f"{kind.__module__}.{kind.__qualname__}"


class Encoder:
    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype.kind in "biufc":
            self.arrays[name := f"array{len(self.arrays)}"] = np.asarray(value)
            return {"type": "array", "name": name}
        if value is None or isinstance(value, str | int | float):
            return value
        kind, fields = _fields(value)
        return {
            "type": kind,
            "fields": [[name, self.encode(each)] for name, each in fields.items()],
        }


def _fields(value: Any) -> tuple[str, Mapping[Any, Any]]:
    name, law = type(value).__name__, noise.as_law(value)
    if law is not None and law.family_name.startswith("numpyro."):
        return _numpyro_fields(law)
    if dataclasses.is_dataclass(value) and (record := _record_name(type(value))) in _records():
        saved = (each for each in dataclasses.fields(value) if each.metadata.get("is_saved", True))
        return record, {each.name: getattr(value, each.name) for each in saved}
    if isinstance(value, History):
        return name, value._asdict()
    if isinstance(value, Mapping):
        return "dict", value
    if isinstance(value, list | tuple):
        return "tuple", dict(enumerate(value))
    if isinstance(value, pd.Series):
        return name, {
            "data": value.to_numpy(float),
            "index": value.index,
            "name": indexes.plain_label(value.name),
        }
    if isinstance(value, pd.DataFrame):
        return name, {"data": value.to_numpy(float), "index": value.index, "columns": value.columns}
    if isinstance(value, pd.offsets.BaseOffset):
        return indexes.offset_fields(value)
    if isinstance(value, pd.Index):
        return indexes.fields_of(value)
    raise ValueError(
        f"A fit that uses {value!r} cannot be saved, because the file holds no code. Use named "
        "options, or pickle the fit."
    )


def _numpyro_fields(law: Any) -> tuple[str, Mapping[str, Any]]:
    if law.family is None or not law.family.__module__.startswith("numpyro."):
        raise ValueError(f"A fit with the law {law.family_name} cannot be saved. Pickle it.")
    arguments = {**law.shapes, "scale": law.scale, "loc": law.held["loc"] * law.scale}
    return "numpyro", {"family": law.family.__name__, "arguments": arguments}


class Decoder:
    def __init__(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.arrays, self.records = arrays, _records()

    def decode(self, node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if node["type"] == "array":
            return self.arrays[node["name"]]
        kind, fields = node["type"], {name: self.decode(each) for name, each in node["fields"]}
        if kind not in self.records:
            if "." in kind:
                raise UnknownClassError(f"the class {kind}")
            return _BUILDERS[kind](fields)
        # Not by the constructor, which would refuse a fit that ended on the unit circle.
        record = object.__new__(self.records[kind])
        for field in dataclasses.fields(record):
            # An earlier format lacks the fields added since, whose defaults keep its meaning.
            if field.name in fields or field.default is dataclasses.MISSING:
                object.__setattr__(record, field.name, fields[field.name])
            else:
                object.__setattr__(record, field.name, field.default)
        return record


def _numpyro_law(family: str, arguments: Mapping[str, Any]) -> Any:
    import numpyro.distributions as dist

    if not issubclass(kind := getattr(dist, family), dist.Distribution):
        raise TypeError(family)
    with jax.enable_x64(True):
        return noise.as_law(kind(**arguments))


_BUILDERS: dict[str, Any] = {
    "dict": dict,
    "tuple": lambda fields: tuple(fields.values()),
    "History": lambda fields: History(**fields),
    "Series": lambda fields: pd.Series(**fields),
    "DataFrame": lambda fields: pd.DataFrame(**fields),
    **indexes.BUILDERS,
    "numpyro": lambda fields: _numpyro_law(**fields),
}
