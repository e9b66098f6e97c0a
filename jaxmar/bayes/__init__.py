"""Posteriors of every model and of panels, and building blocks for your own numpyro models."""

import importlib.util

if importlib.util.find_spec("numpyro") is None:
    raise ModuleNotFoundError("jaxmar.bayes needs numpyro. Install jaxmar with its extra 'bayes'.")

from jaxmar.bayes.blocks import ErrorLaw, Series, stationary_prior
from jaxmar.bayes.fitting import fit_mar, fit_marma, fit_multiplicative_var, fit_var
from jaxmar.bayes.own_models import forecast, to_arviz
from jaxmar.bayes.panel import fit_panel
from jaxmar.bayes.selection import select_mar

__all__ = [
    "ErrorLaw",
    "Series",
    "fit_mar",
    "fit_marma",
    "fit_multiplicative_var",
    "fit_panel",
    "fit_var",
    "forecast",
    "select_mar",
    "stationary_prior",
    "to_arviz",
]
