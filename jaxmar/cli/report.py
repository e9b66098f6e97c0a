"""One analysis as text, JSON, CSV tables and an HTML page."""

import base64
import contextlib
import dataclasses
import html
import io
import json
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmar.data.dates import label
from jaxmar.results.summary import Summary

_FALL, _FALL_COLUMN = 0.25, "P(25% fall by then)"
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>{title}</title><style>{style}</style></head>
<body><h1>{title}</h1>
{body}
</body></html>
"""
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; max-width: 58rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
caption { font-weight: bold; text-align: left; white-space: nowrap; padding-bottom: .3rem }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child { text-align: left }
section { overflow-x: auto }
img { max-width: 100% }
"""


@dataclasses.dataclass(frozen=True)
class Report:
    selection: Any
    """None if the user gave the orders."""
    fit: Any
    diagnostics: Any
    forecast: Any
    in_logs: bool

    def as_text(self) -> str:
        return "\n\n".join(summary.as_text() for summary in self._summaries().values())

    def as_json(self) -> str:
        fit, tables = self.fit, self._tables()
        facts = {
            "model": fit._title,
            "series": fit._data.names,
            "status": fit.status.name,
            "nobs": fit.nobs,
        }
        facts |= {name: _plain(getattr(fit, name)) for name in ("llf", "aic", "bic", "hqic")}
        records = {
            name: [
                dict(zip(table, map(_plain, row), strict=True)) for row in table.to_numpy(object)
            ]
            for name, table in tables.items()
            if name != "residuals"
        }
        doubts = [*(self.selection or fit).warnings, *self.forecast.warnings]
        return json.dumps(facts | {"warnings": doubts} | records, indent=2, allow_nan=False)

    def save_figure(self, path: Any) -> None:
        with _closing(self.forecast.plot) as figure:
            figure.savefig(path, dpi=120)

    def write(self, folder: Path) -> None:
        for name, table in self._tables().items():
            table.map(_inert).rename(columns=_inert).to_csv(folder / f"{name}.csv", index=False)
        self.fit.save(folder / "fit.npz")
        (folder / "report.html").write_text(self._as_html(), encoding="utf-8")

    @property
    def _marginals(self) -> dict[str, Any]:
        y = self.fit._data.y
        return (
            {self.fit._data.name: self.forecast}
            if y.ndim == 1
            else {str(name): self.forecast[name] for name in y}
        )

    def _falls(self, forecast: Any) -> Any:
        if self.in_logs:
            return forecast.crash_probability(-math.log(1 - _FALL), relative=False)
        return forecast.crash_probability(_FALL) if forecast._law.last > 0 else np.nan

    def _summaries(self) -> dict[str, Summary]:
        forecast = self.forecast.summary()
        if self.in_logs:
            pairs = zip(forecast.tables, self._marginals.values(), strict=True)
            tables = [
                table.assign(**{_FALL_COLUMN: self._falls(each).map("{:.3f}".format)})
                for table, each in pairs
            ]
            forecast = dataclasses.replace(
                forecast,
                tables=tables,
                notes=[*forecast.notes, "The fall is that of the series before logarithms."],
            )
        ranking = {} if self.selection is None else {"Ranking": self.selection.summary()}
        return ranking | {
            "Model": self.fit.summary(),
            "Diagnostics": self.diagnostics.summary(),
            "Forecast": forecast,
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        fit = self.fit
        forecasts = {
            name: each.summary_frame().assign(crash_probability=self._falls(each))
            for name, each in self._marginals.items()
        }
        residuals = pd.DataFrame(fit.resid).set_axis(fit._data.names, axis=1)
        tables = {
            "parameters": pd.DataFrame({"estimate": fit.params, "std_err": fit.bse})
            .join(fit.conf_int())
            .rename_axis("parameter"),
            "roots": fit.roots.rename_axis("side"),
            "diagnostics": self.diagnostics.tests.rename_axis("test"),
            "forecast": pd.concat(forecasts, names=["series", "date"]),
            "residuals": residuals.unstack().rename_axis(["series", "date"]).to_frame("residual"),
        }
        if self.selection is not None:
            tables["ranking"] = self.selection.table.drop(columns=["phi", "psi"], errors="ignore")
        tables |= fit._exported_tables()
        return {name: table.reset_index().rename(columns=str) for name, table in tables.items()}

    def _as_html(self) -> str:
        figures = {
            "Model": self.fit._parts_figure,
            "Diagnostics": self.diagnostics.plot,
            "Forecast": self.forecast.plot,
        }
        title, sections = html.escape(f"jaxmar: {self.fit._data.name}"), []
        for name, summary in self._summaries().items():
            image = _image(figures[name], name) if name in figures else ""
            sections.append(f"<section><h2>{name}</h2>\n{image}\n{summary.as_html()}</section>")
        return _PAGE.format(title=title, style=_STYLE, body="\n".join(sections))


@contextlib.contextmanager
def _closing(plot: Any) -> Iterator[Any]:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = plot().figure
        try:
            yield figure
        finally:
            pyplot.close(figure)


def _image(plot: Any, name: str) -> str:
    with _closing(plot) as figure:
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=100)
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{name}" src="data:image/png;base64,{encoded}">'


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int) else label(value)


def _inert(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[-=+@]", value) else value
