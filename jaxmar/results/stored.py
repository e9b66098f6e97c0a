"""Results that can be saved, and the class that presents each kind of fit."""

import importlib
import os
import pkgutil
from typing import Any

from jaxmar.storage.files import Saved, load_fit, save_fit

_PRESENTERS: dict[type, type["Storable"]] = {}


class Storable:
    """`class Own(Storable, presents=Kind)` shows the fits of that kind, or by that estimator."""

    def __init_subclass__(cls, presents: type | tuple[type, ...] = ()) -> None:
        kinds = presents if isinstance(presents, tuple) else [presents]
        _PRESENTERS.update(dict.fromkeys(kinds, cls))

    def __init__(self, fit: Saved) -> None:
        self.fit = fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to a file that `jaxmar.load` opens.

        Args:
            path: The file to write, in a folder that exists. Any earlier file there is replaced.
        """
        save_fit(path, self.fit)

    def __reduce__(self) -> tuple[type["Storable"], tuple[Saved]]:
        return type(self), (self.fit,)


def results_of(fit: Saved) -> Any:
    """In the class that suits its estimator best."""
    # jaxmar imports its parts on first use, and a class is known only once it is imported.
    for name in ("jaxmar.results.fits", "jaxmar.results.selection"):
        for module in pkgutil.iter_modules(importlib.import_module(name).__path__, f"{name}."):
            importlib.import_module(module.name)
    kinds = type(getattr(fit, "estimator", fit)).__mro__
    return next(_PRESENTERS[kind] for kind in kinds if kind in _PRESENTERS)(fit)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a fit that `.save(path)` wrote. The file holds no code, and none is run.

    Args:
        path: The saved file.
    """
    return results_of(load_fit(path))
