"""Closed forms for a MAR with stable errors (Fries and Zakoian 2017), and a VAR's information."""

from jaxmar.models.theory.closed_forms import (
    arch_form,
    causal_form,
    cluster_size_law,
    conditional_covariance,
    conditional_mean,
    conditional_mean_limit,
    marginal_law,
    mean_given_combination,
    pseudo_autocorrelations,
)
from jaxmar.models.theory.information import information_matrix

__all__ = [
    "arch_form",
    "causal_form",
    "cluster_size_law",
    "conditional_covariance",
    "conditional_mean",
    "conditional_mean_limit",
    "information_matrix",
    "marginal_law",
    "mean_given_combination",
    "pseudo_autocorrelations",
]
