"""`python -m replicate.levels` measures every interval and test, and writes docs/levels.md's table.

Finished cells are kept in .replicate/levels. Delete it to start afresh.
"""

import json
import multiprocessing
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmar as jm
from replicate import level_studies as studies

FOLDER, PAGE, SIZES = Path(".replicate", "levels"), Path("docs", "levels.md"), (200, 2000)
LAWS = {
    "t(5)": jm.StudentT(5.0),
    "Skewed": jm.SkewT(5.0, 1.5),
    "Laplace": jm.Laplace(),
    "t(1.5)": jm.StudentT(1.5),
    "Cauchy": jm.Cauchy(),
    "Stable": jm.Stable(1.5, 0.3),
}
FAMILIES = {"Skewed": "skew_t", "Laplace": "laplace", "Cauchy": "cauchy"}
HESSIAN = {"cov_types": ["hessian"]}
VAR_COEFS = [[0.7, -1.3], [0.0, 2.0]]
ALL_COVARIANCES = ["hessian", "opg", "sandwich"]


def true_model(model: str, law: str) -> Any:
    if model == "VAR":
        df = 1.0 if law == "Cauchy" else LAWS[law].df
        return jm.MixedVAR(VAR_COEFS, jm.MultivariateT(df, np.eye(2)))
    if model == "VAR, independent errors":
        return jm.MixedVAR(VAR_COEFS, jm.Independent([LAWS[law]] * 2))
    volatility = jm.ScoreDriven(0.1, 0.9) if model == "MAR, changing scale" else None
    return jm.MAR([0.5], [0.7], LAWS[law], volatility=volatility)


class Cell(NamedTuple):
    model: str
    law: str
    study: Callable[..., studies.Hits]
    replications: int
    options: dict[str, Any]

    def path(self, nobs: int) -> Path:
        parts = (self.model, self.law, self.study.__name__, *self.options.values(), nobs)
        return FOLDER / (re.sub(r"[^\w.]+", "-", " ".join(map(str, parts))) + ".json")


def cells() -> list[Cell]:
    found = []
    for law in (law for law in LAWS if law != "Stable"):
        family, is_laplace = {"noise": FAMILIES.get(law, "t")}, law == "Laplace"
        is_slow = is_laplace or law in ("t(1.5)", "Cauchy")
        cov_types = ["opg"] if is_laplace else ALL_COVARIANCES
        found += [
            Cell("MAR", law, studies.normal_theory, 2000, {"cov_types": cov_types, **family}),
            Cell("MAR", law, studies.bootstrap, 500, {"kind": "parametric", **family}),
            Cell("MAR", law, studies.residual_checks, 2000, family),
            Cell("MAR", law, studies.forecasts, 500, family),
            Cell("MAR", law, studies.gcov, 500 if is_slow else 1000, {}),
            Cell("MAR", law, studies.gcov_test, 2000, {}),
            Cell("MAR", law, studies.least_squares, 2000, {}),
        ]
        if law in ("Skewed", "Laplace"):
            found.append(Cell("MAR", law, studies.wrong_law, 2000, {}))
        else:
            found.append(Cell("MAR", law, studies.bootstrap, 500, {"kind": "residual", **family}))
    found += [
        Cell("MAR", law, studies.equal_scores, 2000, {}) for law in ("t(5)", "Skewed", "Laplace")
    ]
    volatile = {"cov_types": ALL_COVARIANCES, "volatility": "gas"}
    independent = {"cov_types": ALL_COVARIANCES, "noise": "independent_t"}
    return [
        *found,
        Cell("MAR", "Stable", studies.normal_theory, 500, HESSIAN | {"noise": "stable"}),
        Cell("MAR", "t(5)", studies.bootstrapped_forecasts, 500, {}),
        Cell("MAR", "t(5)", studies.confidence_set, 500, {}),
        Cell("MAR", "t(1.5)", studies.confidence_set, 500, {}),
        Cell("MAR", "t(5)", studies.bootstrap, 500, {"kind": "residual", "method": "gcov"}),
        Cell("MAR", "t(5)", studies.posterior, 500, {}),
        Cell("MAR, changing scale", "t(5)", studies.normal_theory, 1000, volatile),
        Cell("VAR", "t(5)", studies.normal_theory, 2000, {"cov_types": ALL_COVARIANCES}),
        Cell("VAR", "t(1.5)", studies.normal_theory, 1000, HESSIAN),
        Cell("VAR", "Cauchy", studies.normal_theory, 1000, HESSIAN | {"noise": "cauchy"}),
        Cell("VAR", "t(5)", studies.residual_checks, 1000, {}),
        Cell("VAR", "t(5)", studies.gcov, 400, {}),
        Cell("VAR", "t(5)", studies.impulse_bands, 400, {}),
        Cell("VAR", "t(5)", studies.forecasts, 500, {}),
        Cell("VAR", "t(1.5)", studies.forecasts, 500, {}),
        Cell("VAR", "t(5)", studies.confidence_set, 400, {}),
        Cell("VAR", "t(5)", studies.posterior, 400, {}),
        Cell("VAR, independent errors", "t(5)", studies.normal_theory, 2000, independent),
        Cell("VAR", "t(5)", studies.forecasts, 500, {"method": "gcov"}),
        Cell("VAR", "t(5)", studies.confidence_set, 300, {"method": "gcov"}),
        *(Cell("MAR", law, studies.autocorrelation_bands, 2000, {}) for law in LAWS),
    ]


def measure(job: tuple[int, int]) -> None:
    jax.config.update("jax_enable_x64", True)
    cell, nobs = cells()[job[0]], job[1]
    truth, path = true_model(cell.model, cell.law), cell.path(nobs)
    keys = jax.random.split(jax.random.key(zlib.crc32(path.name.encode())), cell.replications)
    samples = np.asarray(jax.lax.map(lambda key: truth.simulate(key, nobs), keys))
    hits = cell.study(truth, samples, **cell.options)
    shares = {name: np.ravel(np.mean(each, axis=0)).tolist() for name, each in hits.items()}
    path.write_text(json.dumps(shares), encoding="utf-8")
    print(path.stem, flush=True)


def table() -> str:
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    for cell in cells():
        results = [json.loads(cell.path(nobs).read_text(encoding="utf-8")) for nobs in SIZES]
        for name in (name for name in results[0] if not name.endswith(studies.WARNED)):
            row = rows.setdefault((cell.model, name), {"counts": set()})
            row["counts"].add(cell.replications)
            row[cell.law] = " / ".join(_figure(each, name) for each in results)
    lines = [["Model", "Interval or test", *LAWS, "Samples"], ["---"] * (len(LAWS) + 3)]
    for (model, name), row in sorted(rows.items(), key=lambda item: item[0][0]):
        counts = " to ".join(
            f"{count:,}" for count in sorted({min(row["counts"]), max(row["counts"])})
        )
        lines.append([model, name, *(row.get(law, "") for law in LAWS), counts])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _figure(shares: dict[str, list[float]], name: str) -> str:
    is_warned = shares.get(name + studies.WARNED, [0])[0] > 0.5
    return f"{100 * np.mean(shares[name]):.1f}{'†' if is_warned else ''}"


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    jobs = [(k, n) for k, cell in enumerate(cells()) for n in SIZES if not cell.path(n).exists()]
    # The matrices are too small for threads, and each core has a process.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        list(pool.imap_unordered(measure, jobs))
    page = PAGE.read_text(encoding="utf-8")
    PAGE.write_text(
        re.sub(r"(?m)^\| Model \|.*\n(\|.*\n)*", lambda _: table(), page, count=1), "utf-8"
    )


if __name__ == "__main__":
    main()
