"""Estimators and optimisers."""

from jaxmar.estimation.estimate import Estimate, Status
from jaxmar.estimation.mar import estimate_mar

__all__ = ["Estimate", "Status", "estimate_mar"]
