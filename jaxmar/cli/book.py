"""`jaxmar forecast --all`."""

import argparse
import dataclasses
import json

import pandas as pd

from jaxmar._utils.files import replacing
from jaxmar.cli import job
from jaxmar.cli.arguments import in_flags
from jaxmar.cli.report import records, write_csv
from jaxmar.forecasting.base import DRAWS
from jaxmar.results.selection.book import AutoPanel, checked_terms

_FORMATS = (".csv", ".json", ".html")


def run(options: argparse.Namespace) -> None:
    if options.figure is not None or options.relative is False:
        raise ValueError(
            "--all compares the series by shares, and its charts are in its HTML page. Leave out "
            "--figure and --no-relative, and use --output."
        )
    size = 0.25 if options.fall is None else options.fall
    terms = checked_terms(
        options.log,
        options.seasonal,
        options.missing,
        options.horizon,
        size,
        0.95,
        DRAWS,
        options.seed,
    )
    sources, ids = job.read_all(options)
    output = options.output
    is_file = output is not None and output.suffix.lower() in _FORMATS
    if output is not None:
        (output.parent if is_file else output).mkdir(parents=True, exist_ok=True)
    with job.working(options):
        panel = AutoPanel.of(terms, sources, ids, None)
    panel.table["notes"] = panel.table["notes"].map(in_flags)
    table = panel.table.sort_values("crash_probability", ascending=False, kind="stable")
    facts = {"terms": dataclasses.asdict(terms), "warnings": panel.warnings}
    as_json = json.dumps(facts | {"series": records(_flat(table))}, indent=2, allow_nan=False)
    if output is not None:
        for path in [output] if is_file else [output / f"report{kind}" for kind in _FORMATS]:
            if path.suffix.lower() == ".csv":
                write_csv(_flat(table), path)
                continue
            with replacing(path) as file:
                file.write(
                    (as_json if path.suffix.lower() == ".json" else panel.as_html()).encode()
                )
        if not is_file:
            panel.save(output / "panel.npz")
    print(as_json if options.json else panel.summary().as_text())
    if output is not None and not options.json:
        print(f"\nSaved the report {'as' if is_file else 'and the fits in'} {output}")
    if (table["status"] != "CONVERGED").all():
        raise ValueError("No series could be forecast. Their notes say why.")


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.astype({"nobs": "Int64"}).reset_index()
