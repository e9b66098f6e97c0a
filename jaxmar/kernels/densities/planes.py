"""Complex numbers as two real arrays. XLA's own complex type does not vectorise on a CPU."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp

from jaxmar.kernels.elementary import sinc


class Planes(eqx.Module):
    """The right operand of each operator may be real."""

    real: Any
    imag: Any

    def __add__(self, other: Any) -> "Planes":
        if isinstance(other, Planes):
            return Planes(self.real + other.real, self.imag + other.imag)
        return Planes(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Planes":
        return self + other * -1

    def __mul__(self, other: Any) -> "Planes":
        if not isinstance(other, Planes):
            return Planes(self.real * other, self.imag * other)
        real = self.real * other.real - self.imag * other.imag
        return Planes(real, self.real * other.imag + self.imag * other.real)

    def __truediv__(self, other: "Planes") -> "Planes":
        size = jnp.abs(other.real) + jnp.abs(other.imag)
        unit = other * (1 / size)
        return self * Planes(unit.real, -unit.imag) * (1 / (size * unit.square()))

    def square(self) -> Any:
        """Of the modulus."""
        return self.real * self.real + self.imag * self.imag

    def exp(self) -> "Planes":
        half_turns = jnp.round(self.imag * (1 / math.pi))
        half = (self.imag - math.pi * half_turns) / 2
        size = jnp.exp(self.real) * (1 - 2 * (half_turns - 2 * jnp.floor(half_turns / 2)))
        sine = half * sinc(half)
        return Planes(size * (1 - 2 * sine * sine), size * 2 * sine * jnp.sqrt(1 - sine * sine))

    def log(self) -> "Planes":
        return Planes(jnp.log(self.square()) / 2, jnp.arctan2(self.imag, self.real))

    def sqrt(self) -> "Planes":
        """Either of the two roots."""
        large = jnp.sqrt((jnp.sqrt(self.square()) + jnp.abs(self.real)) / 2)
        small = self.imag / (2 * large)
        return Planes(large, small).where(self.real >= 0, Planes(small, large))

    def where(self, condition: Any, otherwise: "Planes") -> "Planes":
        real = jnp.where(condition, self.real, otherwise.real)
        return Planes(real, jnp.where(condition, self.imag, otherwise.imag))
