"""Reading a long, clean file beside pandas, and refusing oversized ones."""

import gzip
import tempfile
import tracemalloc
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd

import jaxmar as jm
from bench.timing import Comparison, timed


def clean_csv() -> Comparison:
    dates = pd.date_range("2000", periods=10**6, freq="min", name="Date")
    prices = pd.Series(np.random.default_rng(0).lognormal(4, 0.3, len(dates)).round(4), dates)
    with tempfile.TemporaryDirectory() as folder:
        prices.rename("Close").to_csv(path := Path(folder, "prices.csv"))
        readers = (jm.read_series, lambda path: pd.read_csv(path, index_col=0, parse_dates=True))
        rounds = [[timed(lambda read=read: read(path)) for read in readers] for _ in range(5)]
    ours, theirs = np.median([[seconds for seconds, _ in each] for each in rounds], axis=0)
    is_same = rounds[0][0][1].to_list() == prices.to_list()
    return Comparison(ours, theirs, 0.0, is_same, "the same values" if is_same else "other values")


def oversized() -> Comparison:
    """The slowest refusal, against one second."""
    with tempfile.TemporaryDirectory() as folder:
        book, archive, text = (Path(folder, name) for name in ("a.xlsx", "a.npz", "a.csv"))
        sheets = openpyxl.Workbook()
        sheets.active["A1"], sheets.active["XFD1000000"] = 1, 2
        sheets.save(book)
        np.savez_compressed(archive, header=np.broadcast_to(0.0, 10**8))
        text.write_bytes(b"1.5\n" * 12_000_000)
        readers = {book: jm.read_series, archive: jm.load, text: jm.read_series}
        readers |= dict.fromkeys(_packed_past_the_limit(Path(folder)), jm.read_series)
        tracemalloc.start()
        seconds, refused = zip(
            *(timed(lambda p=p: _refuses(readers[p], p)) for p in readers), strict=True
        )
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    return Comparison(max(seconds), 1.0, 0.0, all(refused), f"at most {peak:.0f} MB allocated")


def _packed_past_the_limit(folder: Path) -> list[Path]:
    """300 MB of prices each. The gzip file has many members, so its end declares a small size."""
    prices = np.random.default_rng(0).lognormal(4, 0.3, (100_000, 5)).round(2)
    text = pd.DataFrame(prices).to_csv(index=False, header=False).encode()
    copies = 300 * 10**6 // len(text)
    (folder / "a.gz").write_bytes(gzip.compress(text) * copies)
    with zipfile.ZipFile(folder / "a.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a.csv", text * copies)
    return [folder / "a.gz", folder / "a.zip"]


def _refuses(read: Callable[[Path], object], path: Path) -> bool:
    try:
        read(path)
    except ValueError:
        return True
    return False


JOBS = {"clean-csv": clean_csv, "oversized": oversized}
