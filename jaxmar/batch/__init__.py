"""Any traceable function over many series or replications, on every core, device and host."""

from jaxmar.batch.mapping import map_in_threads, map_items, map_series
from jaxmar.batch.replications import Design, replicate

__all__ = ["Design", "map_in_threads", "map_items", "map_series", "replicate"]
