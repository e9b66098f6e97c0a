"""Saved fits. The format is described in docs/files.md."""

import os
import pkgutil
from pathlib import Path
from typing import Any

from jaxmar.kernels.files import read_archive, write_archive
from jaxmar.results.encoding import Decoder, Encoder

FORMAT, VERSION = "jaxmar-fit", 1
_KINDS = {
    "mar": "jaxmar.results.mar:MARResults",
    "var": "jaxmar.results.var:VARResults",
    "least_squares": "jaxmar.results.least_squares:LeastSquaresResults",
    "posterior": "jaxmar.results.posterior:Posterior",
}


def save(path: str | os.PathLike[str], results: Any) -> None:
    target, encoder = Path(path).expanduser().resolve(), Encoder()
    kind = next(
        kind for kind, name in _KINDS.items() if name.endswith(f":{type(results).__name__}")
    )
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "parts": encoder.encode(results._parts()),
    }
    try:
        write_archive(target, header, encoder.arrays)
    except OSError as error:
        raise ValueError(
            f"{path} cannot be written ({error.strerror}). Choose a path in a folder that exists "
            "and has room. Any earlier file there is intact."
        ) from error


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `.save(path)` wrote. The file holds no code, and none is run."""
    if not (source := Path(path).expanduser()).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    damaged = ValueError(
        f"{path} is damaged, or is not a fit that jaxmar saved. Use another copy, or fit again."
    )
    if (archive := read_archive(source, FORMAT)) is None:
        raise damaged
    header, arrays = archive
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, which needs a newer jaxmar. Upgrade "
            "it."
        )
    try:
        return pkgutil.resolve_name(_KINDS[header["kind"]])(
            *Decoder(arrays).decode(header["parts"])
        )
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise damaged from error
