"""The least-squares route to a MAR, as traceable functions (Fries and Zakoian 2017)."""

from jaxmar.estimation.mar.least_squares import alternating_regressions, least_squares
from jaxmar.estimation.tail_index import hill, mcculloch
from jaxmar.inference.autocorrelations import component_autocorrelations
from jaxmar.inference.clustering import excess_clustering
from jaxmar.inference.portmanteau import limit_law, portmanteau

__all__ = [
    "alternating_regressions",
    "component_autocorrelations",
    "excess_clustering",
    "hill",
    "least_squares",
    "limit_law",
    "mcculloch",
    "portmanteau",
]
