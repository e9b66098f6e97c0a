"""Closed forms for a MAR with stable errors (Fries and Zakoian 2017)."""

from jaxmar.models.closed_forms import (
    arch_form,
    causal_form,
    cluster_size_law,
    conditional_covariance,
    conditional_mean,
    marginal_law,
    mean_given_combination,
    pseudo_autocorrelations,
)

__all__ = [
    "arch_form",
    "causal_form",
    "cluster_size_law",
    "conditional_covariance",
    "conditional_mean",
    "marginal_law",
    "mean_given_combination",
    "pseudo_autocorrelations",
]
