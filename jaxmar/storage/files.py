"""Saving a fit, and opening one of any released format."""

import os
from pathlib import Path
from typing import TypeAlias

from jaxmar._utils.archives import read_archive, write_archive
from jaxmar._utils.files import remedy_for
from jaxmar.fitting.base import Fit
from jaxmar.fitting.book import Book
from jaxmar.fitting.posterior import Draws, PanelDraws
from jaxmar.storage.encoding import Decoder, Encoder, UnknownClassError
from jaxmar.storage.migrations import FROM_PARTS

Saved: TypeAlias = Fit | Draws | PanelDraws | Book

FORMAT = "jaxmar-fit"
VERSION = 3


def save_fit(path: str | os.PathLike[str], fit: Saved) -> None:
    target = Path(path).expanduser().resolve()
    encoder = Encoder()
    header = {"format": FORMAT, "version": VERSION, "fit": encoder.encode(fit)}
    try:
        write_archive(target, header, encoder.arrays)
    except OSError as error:
        raise ValueError(
            f"{path} cannot be written ({error.strerror}). {remedy_for(error)} Any earlier file "
            "there is intact."
        ) from error


def load_fit(path: str | os.PathLike[str]) -> Saved:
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
        if header["version"] < 3:
            return FROM_PARTS[header["kind"]](*Decoder(arrays).decode(header["parts"]))
        if isinstance(fit := Decoder(arrays).decode(header["fit"]), Saved):
            return fit
    except UnknownClassError as error:
        raise ValueError(
            f"{path} needs {error}, which is not defined here. Import the code that defines it "
            "and load again, or upgrade jaxmar."
        ) from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError) as error:
        raise damaged from error
    raise damaged
