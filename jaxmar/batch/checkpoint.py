"""The file from which an interrupted study resumes. Its format is described in docs/studies.md."""

import functools
import hashlib
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, NoReturn, Self

import jax
import numpy as np

from jaxmar._utils.archives import read_archive, write_archive
from jaxmar._utils.files import remedy_for, remove_leftovers
from jaxmar.batch.designs import Design
from jaxmar.batch.task import Task

FORMAT, VERSION = "jaxmar-study", 1
_MIN_INTERVAL = 1.0
"""Seconds between saves."""
_WORK_PER_SAVE = 20
"""How many times longer than a save the work between two of them lasts."""
_FEWEST_PROBES = 16
"""Replications that are run again, for each design."""
_MOST_PROBES = 2000
"""The same for each program, unless `_PROBE_SECONDS` pass first."""
_PROBE_SECONDS = 20.0
_NEAR_TIES = 0.005
"""The share of results that other hardware may tip."""


class Cell(NamedTuple):
    """One design of a study, whose replications are some rows of a task."""

    design: Design
    arrays: list[np.ndarray]
    """What the task's program is told of the design."""
    task: Task
    rows: slice

    @property
    def results(self) -> list[np.ndarray]:
        return [each[self.rows] for each in self.task.results]

    @property
    def done(self) -> int:
        """They are finished in order."""
        return int(self.task.is_done[self.rows].sum())

    @property
    def digest(self) -> str:
        parts = [self.task.program.digest.encode(), *(each.tobytes() for each in self.arrays)]
        return hashlib.sha256(b"".join(parts)).hexdigest()


class Checkpoint:
    """Loads what the file holds into the cells on entry, and saves them on any exit."""

    def __init__(
        self, path: str | os.PathLike[str], settings: dict[str, Any], cells: Sequence[Cell]
    ) -> None:
        self.path = Path(path).expanduser().resolve()
        self.settings = settings
        self.cells = cells
        self.replications = len(cells[0].results[0])
        designs = [cell.design.identity() for cell in cells]
        self.header: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "study": settings | {"replications": self.replications, "designs": designs},
            "leaves": [cell.task.program.names for cell in cells],
            "software": _software(),
            "programs": [cell.digest for cell in cells],
        }
        self.saved: list[int] | None = None
        self.due = 0.0

    def __enter__(self) -> Self:
        if self.path.exists():
            self._load()
        if jax.process_index() == 0:
            remove_leftovers(self.path, older_than=0.0)
        # At once, so that a path that cannot be written is found before the work and not after.
        self.save()
        return self

    def __exit__(self, *_: object) -> None:
        self.save()

    def save_if_due(self) -> None:
        if time.monotonic() >= self.due:
            self.save()

    def save(self) -> None:
        began = time.monotonic()
        done = [cell.done for cell in self.cells]
        if done == self.saved or jax.process_index() != 0:
            return
        arrays: dict[str, Any] = {}
        for number, cell in enumerate(self.cells):
            for leaf, values in enumerate(cell.results):
                arrays[f"design{number}_leaf{leaf}"] = values[: done[number]]
        try:
            write_archive(self.path, self.header | {"done": done}, arrays)
        except OSError as error:
            raise ValueError(
                f"The checkpoint {self.path} cannot be written ({error.strerror}). "
                f"{remedy_for(error)} Any earlier checkpoint there is intact."
            ) from error
        self.saved, now = done, time.monotonic()
        self.due = now + max(_MIN_INTERVAL, _WORK_PER_SAVE * (now - began))

    def _load(self) -> None:
        header, arrays = self._read()
        stored = header["study"]
        if differing := [name for name, own in self.settings.items() if stored.get(name) != own]:
            self._refuse(f"belongs to a study that differs in its {' and '.join(differing)}")
        if (most := max(header["done"])) > self.replications:
            self._refuse(
                f"belongs to a study with {most} finished replications, more than this one's "
                f"{self.replications}",
                "To resume, ask for at least as many. ",
            )
        for number, position in self._positions_of(stored["designs"], header["done"]).items():
            # A level that was 1 and is now 1.0 is the same design in another program.
            designs = stored["designs"][number], self.header["study"]["designs"][position]
            is_comparable = len({json.dumps(each, sort_keys=True) for each in designs}) == 1
            is_comparable &= header["software"] == _software()
            fields = ["leaves", "programs"] if is_comparable else ["leaves"]
            if any(header[field][number] != self.header[field][position] for field in fields):
                self._refuse("belongs to a study with another statistic, simulator or regressors")
            cell, done = self.cells[position], header["done"][number]
            for leaf, result in enumerate(cell.results):
                values = arrays.get(f"design{number}_leaf{leaf}")
                if values is None or values.shape != result[:done].shape:
                    self._refuse("holds results of another shape than this statistic's")
                result[:done] = values
            cell.task.is_done[cell.rows][:done] = True
        for task in dict.fromkeys(cell.task for cell in self.cells):
            if not _reproduces(task, self.replications):
                self._refuse("holds values that this statistic does not give")
        if stored == self.header["study"]:
            self.saved = header["done"]

    def _positions_of(self, stored: list[dict[str, Any]], done: list[int]) -> dict[int, int]:
        """Of each stored design with any work, among this study's, which may be in any order."""
        unclaimed, positions = list(self.header["study"]["designs"]), {}
        for number in np.flatnonzero(done).tolist():
            if stored[number] not in unclaimed:
                self._refuse(
                    f"belongs to a study with a design that this one lacks, {stored[number]}",
                    "To resume, add that design. ",
                )
            positions[number] = unclaimed.index(stored[number])
            unclaimed[positions[number]] = None
        return positions

    def _read(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        if (archive := read_archive(self.path, FORMAT)) is None:
            self._refuse("is damaged, or is not a checkpoint of a study")
        if (version := archive[0]["version"]) > VERSION:
            self._refuse(f"has format version {version}, which needs a newer jaxmar")
        return archive

    def _refuse(self, reason: str, remedy: str = "") -> NoReturn:
        raise ValueError(
            f"The file {self.path} {reason}. It was left as it is. {remedy}To start afresh, choose "
            "another checkpoint path or delete it."
        )


def _reproduces(task: Task, replications: int) -> bool:
    """Whether the first replications of each design come out as stored.

    After an upgrade, or if the statistic calls back into Python, this alone tells it from another.
    A rare event needs many probes.
    """
    is_done = task.is_done.reshape(-1, replications)
    depth = max(_FEWEST_PROBES, _MOST_PROBES // max(is_done[:, 0].sum(), 1))
    indexes, designs = np.nonzero(is_done[:, :depth].T)
    agreements, deadline = [np.ones(0, bool)], None
    for places, values in task.executor.blocks(designs * replications + indexes):
        agreements.append(_agrees(task, places, values))
        deadline = deadline or time.monotonic() + _PROBE_SECONDS
        if places[-1] % replications >= _FEWEST_PROBES and time.monotonic() > deadline:
            break
    agrees = np.concatenate(agreements)
    designs = designs[: len(agrees)]
    probes = np.append(np.bincount(designs), len(agrees))
    misses = np.append(np.bincount(designs, ~agrees), np.sum(~agrees))
    return bool(np.all(misses <= _NEAR_TIES * probes + (probes >= _FEWEST_PROBES)))


def _agrees(task: Task, places: np.ndarray, values: list[np.ndarray]) -> np.ndarray:
    # Beside floats, whole numbers are counts of steps and the like, which a release may change.
    kinds = "fcb" if any(result.dtype.kind == "f" for result in task.results) else "cbiu"
    tolerance = np.finfo(np.float64 if task.executor.x64 else np.float32).eps ** 0.25
    agrees = np.ones(len(places), dtype=bool)
    for fresh, stored in zip(values, task.results, strict=True):
        if fresh.dtype.kind in kinds:
            floor = tolerance * np.abs(fresh).max(initial=0, where=np.isfinite(fresh))
            close = np.isclose(fresh, stored[places], tolerance, floor, equal_nan=True)
            agrees &= close.all(axis=tuple(range(1, close.ndim)))
    return agrees


@functools.cache
def _software() -> str:
    """Changes whenever the text of a traced program might."""
    digest = hashlib.sha256(jax.__version__.encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()
