"""Events of one path, as vectors with one true entry."""

import math

import jax.numpy as jnp
from jax import Array

PATTERNS = (
    "up, then down but above the start",
    "up, then up",
    "down, then above the start by more than the dip",
    "down, then above the start by less than the dip",
    "down, then up but below the start",
    "down, then down",
    "up, then below the start by more than the rise",
    "up, then below the start by less than the rise",
)
"""The semi-orthants around (y_T, y_T), anticlockwise (Gourieroux and Jasiak 2016, Figure 5)."""


def pattern(last: Array, path: Array) -> Array:
    eighths = jnp.arctan2(path[1] - last, path[0] - last) / (math.pi / 4)
    return jnp.floor(eighths).astype(jnp.int32) % 8 == jnp.arange(8, dtype=jnp.int32)


def peak(last: Array, path: Array) -> Array:
    highest = jnp.argmax(jnp.append(last, path))
    return highest == jnp.arange(len(path) + 1, dtype=highest.dtype)
