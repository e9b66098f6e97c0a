"""The supported names: what the site's reference shows, and what the tests hold stable."""

import ast
import functools
import inspect
import pkgutil
from typing import Any

import jaxmar as jm
from jaxmar.bayes.selection import OrderProbabilities
from jaxmar.estimation.mar.order import OrderEstimate
from jaxmar.estimation.minimize import Minimum
from jaxmar.models import Model, Volatility

SECTIONS = {
    "Fits for pandas": "read_series datasets.load_oil auto_mar auto_panel select_mar fit_mar "
    "HodrickPrescott select_marma fit_marma select_var fit_var select_multiplicative_var "
    "fit_multiplicative_var fit_least_squares fit_panel gcov_test date_bubbles "
    "common_bubble_test compare load FitWarning",
    "Models": "MAR ScoreDriven Leveraged MARMA MixedVAR MultiplicativeVAR log_det_noncausal",
    "Error laws": "StudentT Cauchy SkewT Laplace Normal Stable KernelDensity MultivariateT "
    "MultivariateNormal Independent",
    "Estimation in JAX": "estimate_mar estimate_marma estimate_var estimate_multiplicative_var "
    "estimate_order Estimate Status minimize bhhh start_stream update recursive_adf",
    "Forecasts in JAX": "forecast Forecast pool predictive_log_density innovations "
    "from_innovations bubble_shock",
    "Your own parts": "ScalarNoise Volatility",
    "Batches": "monte_carlo grid map_series",
}
NAMESPACES = {"Closed forms": "theory", "Heavy tails": "heavy_tails", "Bayesian": "bayes"}
RESULTS = (
    "selection.auto:AutoResults selection.book:AutoPanel "
    "fits.mar:MARResults fits.var:VARResults selection.mar:MARSelection selection.var:VARSelection "
    "fits.marma:MARMAResults fits.multiplicative:MultiplicativeVARResults "
    "selection.marma:MARMASelection selection.multiplicative:MultiplicativeVARSelection "
    "selection.clustering:ClusteringSelection fits.least_squares:LeastSquaresResults "
    "fits.panel_posterior:PanelPosterior inference.predictive:PredictiveCheck "
    "fits.posterior:Posterior forecasts.univariate:ForecastResults "
    "forecasts.multivariate:VARForecastResults inference.bootstrap:BootstrapResults "
    "forecasts.backtest:BacktestResults inference.diagnostics:Diagnostics "
    "forecasts.impulses:ImpulseResponses fits.bubble:ShockResponses studies.study:Study "
    "inference.autocorrelations:ComponentAutocorrelations inference.region:RootRegion "
    "inference.dating:BubbleDates selection.common_bubbles:CommonBubbleTest "
    "selection.comparison:Comparison summary:Summary"
)
LAW_METHODS = ("log_prob", "sample", "cdf", "quantile")
PRIVATE_MEMBERS = {
    "of",
    "simulate_with",
    "true_values_for",
    "drift",
    "support",
    "margins",
    "memory",
}
PRIVATE_MEMBERS |= {"log_likelihood_terms", "parameter_groups", "restrictions_to", "as_mixed_var"}
PRIVATE_MEMBERS |= {"is_gaussian", "untested_names", "require_constant_scale"}
PRIVATE_MEMBERS |= {"residuals_in_a_frame", "log_likelihood_terms_in_a_frame", "lag_weights"}
PRIVATE_MEMBERS |= {"has_regressors", "residual_slopes", "n_regressors", "slopes", "causal_form"}
PRIVATE_MEMBERS |= {"equation", "is_refused", "has_changing_scale", "at_constant_scale"}
PRIVATE_MEMBERS |= {"means", "first_step", "later_steps", "in_logs", "source", "is_resampled"}
PRIVATE_MEMBERS |= {"allows_gaps", "blocks", "placed_blocks", "with_params", "parameter_units"}
PRIVATE_MEMBERS |= {"require_one", "counted_terms", "broadcast", "estimates_presample"}
FOR_SUBCLASSES = {
    jm.ScalarNoise: "shape_limits standard_log_prob standard_sample standard_cdf standard_quantile",
    jm.Volatility: "limits initial_state log_scale update skip",
}
PRIVATE_TO_RESULTS = {
    "fit",
    "law",
    "outlook",
    "answer",
    "pooled",
    "printed",
    "crash",
    "overlap",
    "replications",
    "original",
}
NOT_CONSTRUCTED = ("Status", "FitWarning", "Estimate", "Forecast")
"""Exported classes that users only receive."""


def sections() -> dict[str, dict[str, Any]]:
    """Under each title, the exported names with their values."""
    names = {title: text.split() for title, text in SECTIONS.items()}
    for title, module in NAMESPACES.items():
        names[title] = [f"{module}.{name}" for name in getattr(jm, module).__all__]
    return {
        title: {name: functools.reduce(getattr, name.split("."), jm) for name in own}
        for title, own in names.items()
    }


def exported() -> dict[str, Any]:
    return {name: value for own in sections().values() for name, value in own.items()}


def results() -> dict[str, type]:
    """The classes that only jaxmar constructs."""
    kinds = [pkgutil.resolve_name(f"jaxmar.results.{path}") for path in RESULTS.split()]
    return {kind.__name__: kind for kind in [*kinds, Minimum, OrderEstimate, OrderProbabilities]}


def own_bases(kind: type) -> list[type]:
    return [base for base in kind.__mro__ if base.__module__.startswith("jaxmar")]


def members(kind: type) -> dict[str, str]:
    """Each supported member, and whether it is a "method", a "property" or an "attribute"."""
    bases = own_bases(kind)[::-1]
    defined = {name: value for base in bases for name, value in vars(base).items()}
    fields = [name for base in bases for name in _attributes(base)]
    return {
        name: _role(defined.get(name)) for name in [*fields, *defined] if _is_supported(kind, name)
    }


def _is_supported(kind: type, name: str) -> bool:
    if name in FOR_SUBCLASSES.get(kind, "").split():
        return True
    if kind.__module__.startswith("jaxmar.noise"):
        return name in LAW_METHODS
    if issubclass(kind, Volatility):
        return name in getattr(kind, "limits", ())
    if kind is jm.Forecast and name == "sample":
        return False
    if kind.__module__.startswith("jaxmar.results") and name in PRIVATE_TO_RESULTS:
        return False
    is_title = name == "title" and issubclass(kind, Model)
    return not (name.startswith(("_", "pytree")) or name in PRIVATE_MEMBERS or is_title)


def _role(value: Any) -> str:
    if isinstance(value, property | functools.cached_property):
        return "property"
    is_method = isinstance(value, classmethod) or inspect.isfunction(
        getattr(value, "method", value)
    )
    return "method" if is_method else "attribute"


def _attributes(kind: type) -> list[str]:
    """Those that the class declares, and those that its methods set."""
    stored = [
        node.attr
        for node in ast.walk(ast.parse(inspect.getsource(kind)))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    ]
    return [*inspect.get_annotations(kind), *stored]
