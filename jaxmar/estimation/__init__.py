"""Estimators and optimisers."""

from jaxmar.estimation.estimate import Estimate, Status
from jaxmar.estimation.mar import estimate_mar
from jaxmar.estimation.streaming import start_stream, update

__all__ = ["Estimate", "Status", "estimate_mar", "start_stream", "update"]
