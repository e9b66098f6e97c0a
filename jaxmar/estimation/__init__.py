"""Estimators and optimisers."""

from jaxmar.estimation.estimate import Estimate, Status
from jaxmar.estimation.mar import estimate_mar
from jaxmar.estimation.streaming import start_stream, update
from jaxmar.estimation.var import estimate_var

__all__ = ["Estimate", "Status", "estimate_mar", "estimate_var", "start_stream", "update"]
