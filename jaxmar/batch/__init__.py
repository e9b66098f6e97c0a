"""Any traceable function over many series or replications, on every core, device and host."""

from jaxmar.batch.designs import Design
from jaxmar.batch.mapping import map_in_threads, map_items, map_series
from jaxmar.batch.replications import replicate

__all__ = ["Design", "map_in_threads", "map_items", "map_series", "replicate"]
