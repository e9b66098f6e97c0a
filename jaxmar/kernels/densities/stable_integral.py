"""The standard stable density in Nolan's (1997) S0 form, which is smooth through alpha = 1.

With s = i t, the inverse Fourier transform is Im(integral of exp(E(s)) ds) / pi. The path of
steepest descent has no oscillation, so even tiny densities keep their relative accuracy. Any path
near it is exact by Cauchy's theorem, so the path needs no derivatives, and only a rough tracing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmar.kernels.autodiff import elementwise_derivatives
from jaxmar.kernels.densities.planes import Planes
from jaxmar.kernels.elementary import exprel, sinc

DEEPEST_SADDLE = 70.0
"""Beyond this depth, a density below 1e-30, the saddlepoint formula takes over."""
_LEVELS = np.r_[1, 1, 1.7, 2.9, np.arange(4.9, 90, 4)]
"""The values of -E at the corners of the path. The way to the first takes two rounds."""
_NEAR, _LEG = (np.polynomial.legendre.leggauss(size) for size in (16, 8))
_Walk = tuple[Array, Planes, list[Array]]
"""The number of legs so far, the last corner, and the sums at each node of a leg."""


def slope(alpha: Array) -> Array:
    """(alpha - 1) tan(pi alpha / 2), which is -2 / pi at alpha = 1."""
    return -2 / math.pi * _sine(alpha) / sinc(math.pi / 2 * (alpha - 1))


def _sine(alpha: Array) -> Array:
    """sin(pi alpha / 2), exactly zero at alpha = 2."""
    angle = math.pi / 2 * jnp.where(alpha > 1, 2 - alpha, alpha)
    return angle * sinc(angle)


def _coefficients(alpha: Array, beta: Array) -> Array:
    """a and b in E = s (a s^e + b (s^e - 1) / e - x), where e = alpha - 1; a as two numbers."""
    sine, angle = _sine(alpha), math.pi / 2 * (alpha - 1)
    real = angle * sinc(angle) * (1 + beta * sine / (1 + sine))
    return jnp.stack([real, (1 + beta) * sine, beta * slope(alpha)])


def _ratios(w: Planes, excess: Array, count: int) -> tuple[Planes, list[Planes]]:
    """s^e, and (s^e - 1) / e with its derivatives in e: `count` in all, for s = exp(w)."""
    z, series = w * excess, w * 0
    small, inverse = z.square() < 0.04, 1 / jnp.where(excess == 0, 1, excess)
    for k in range(9, -1, -1):
        series = z * series + 1 / (math.factorial(k) * (k + count))
    terms = [z.exp()]
    for _ in range(count - 1):
        terms.append(terms[-1] * w)
        series *= w
    # One recurrence links them. It is stable downwards for small z, and else upwards.
    down, up = [series * w], [(terms[0] - 1) * inverse]
    for k in range(1, count):
        down.insert(0, (terms[count - k] - down[0] * excess) * (1 / (count - k)))
        up.append((terms[k] - up[-1] * k) * inverse)
    return terms[0], [a.where(small, b) for a, b in zip(down, up, strict=True)]


class _Exponent(NamedTuple):
    """E at a row of x >= 0. Each coefficient comes with its derivatives in alpha and beta."""

    x: Array
    excess: Array
    a: list[Planes]
    b: list[Array]

    @classmethod
    def of(cls, x: Array, alpha: Array, beta: Array) -> "_Exponent":
        # The left side is the right side of the mirrored law, and both are linear in beta.
        mirror, betas = jnp.where(x < 0, -1, 1).astype(x.dtype), jnp.array([-1, 0], x.dtype)
        value, (first,), second = elementwise_derivatives(
            lambda at: _coefficients(at, betas), [alpha]
        )

        def along(ends: Array) -> tuple[Array, Array]:
            rise = (ends[:, 1] - ends[:, 0])[:, None, None]
            return ends[:, :1, None] + rise * (1 + mirror * beta)[None], rise * mirror[None]

        (plain, by_beta), (by_alpha, mixed), (twice, _) = map(along, (value, first, second[0, 0]))
        jet = [plain, by_alpha, by_beta, twice, mixed]
        return cls(jnp.abs(x), alpha - 1, [Planes(v[0], v[1]) for v in jet], [v[2] for v in jet])

    def towards(self, w: Planes, level: Array) -> Planes:
        """A step of Cauchy's method on log(-E) = log(level), which turns at a saddle."""
        power, (ratio,) = _ratios(w, self.excess, 1)
        inner = self.a[0] * power + ratio * self.b[0] - self.x
        change = (self.a[0] * self.excess + self.b[0]) * power / inner
        first, miss = change + 1, (inner * (-1 / level)).log() + w
        root = (first * first + miss * change * (change - self.excess) * 2).sqrt()
        step = (
            miss
            * -2
            / (first + root * jnp.sign(root.real * first.real + root.imag * first.imag + 1e-30))
        )
        moved = w + step * jnp.minimum(1, jnp.where(level > 1, 1, 2.5) / jnp.sqrt(step.square()))
        return Planes(moved.real, jnp.abs(moved.imag))

    def integrals(self, w: Planes, lengths: Planes, origin: Array) -> list[Array]:
        """Of exp(E - origin), and of its derivatives in alpha, beta and the three pairs."""
        (power, (ratio, rise, bend)), s = _ratios(w, self.excess, 3), w.exp()
        plain, by_alpha, by_beta, twice, mixed = (
            a * power + ratio * b for a, b in zip(self.a, self.b, strict=True)
        )
        moved, moved_alpha, moved_beta = (
            self.a[k] * w * power + rise * self.b[k] for k in range(3)
        )
        one, other = s * (by_alpha + moved), s * by_beta
        twice = s * (twice + moved_alpha * 2 + self.a[0] * w * w * power + bend * self.b[0])
        factors = [
            1,
            one,
            other,
            twice + one * one,
            s * (mixed + moved_beta) + one * other,
            other * other,
        ]
        value = (s * (plain - self.x) + w - origin).exp() * lengths
        # Stacked, they would not vectorise.
        return [(value * factor).imag for factor in factors]


def log_density_jet(x: Array, alpha: Array, beta: Array) -> Array:
    """Six rows: log f, its derivatives in alpha and beta, and the three second derivatives."""
    exponent, levels = _Exponent.of(x[None], alpha, beta), jnp.asarray(_LEVELS, x.dtype)
    start = Planes(exponent.x, jnp.full_like(exponent.x, -1)).log() * -1
    # From s = 0 a fourth power of the variable smooths the branch point.
    near, leg = (_NEAR[0] + 1) / 2, ((_LEG[0] + 1) / 2, _LEG[1] / 2)
    first = np.array([4 * np.log(near) + 1, 2 * _NEAR[1] / near]).reshape(2, 2, -1).swapaxes(0, 1)
    rules = jnp.asarray([*first, leg], x.dtype)[..., None]

    def advance(state: _Walk) -> _Walk:
        (k, corner, total), (nodes, weights) = state, rules[jnp.minimum(state[0], 2)]
        steps = jnp.where(k == 0, 10, jnp.where(k == 1, 0, 3))
        ahead = lax.fori_loop(0, steps, lambda _, w: exponent.towards(w, levels[k]), corner)
        span = (ahead - corner).where(k > 1, Planes(1.0, 0.0))
        parts = exponent.integrals(ahead + span * (nodes - 1), span * weights, start.real)
        return k + 1, ahead, [sums + part for sums, part in zip(total, parts, strict=True)]

    def matters(state: _Walk) -> Array:
        k, corner, total = state
        left = jnp.exp(corner.real - start.real - levels[jnp.maximum(k - 1, 0)])[0]
        # Far out the path never turns, so all of it has as small an imaginary part as this corner.
        left *= jnp.where(jnp.abs(x) > 1e3, corner.imag[0], 1)
        return (k < 3) | (k < len(levels)) & jnp.any(left > 1e-9 * total[0].sum(axis=0))

    blank = [jnp.zeros((len(leg[0]), len(x)), x.dtype)] * 6
    total = jnp.stack(lax.while_loop(matters, advance, (jnp.int32(0), start, blank))[2]).sum(axis=1)
    _, one, other, twice, mixed, last = total / total[:1]
    rows = [one, other, twice - one * one, mixed - one * other, last - other * other]
    return jnp.stack([jnp.log(total[0] / math.pi) + start.real[0], *rows])


def light_tail(x: Array, alpha: Array, beta: Array) -> tuple[Array, Array]:
    """Where x is too deep in a tail with no power law for the integral, and the log density there.

    It is the saddlepoint formula with its first correction, and -inf outside the support.
    """
    excess, one = alpha - 1, jnp.ones_like(alpha)
    a, _, b = _coefficients(alpha, -one)
    light = (alpha == 2) | (jnp.where(x < 0, -beta, beta) == -1)
    # At the saddle, s^e = 1 + e rise.
    rise = (jnp.where(light, jnp.abs(x), 0) - b - a * alpha) / (alpha * (b + a * excess))
    inside = excess * rise > -1
    z = jnp.where(inside, excess * rise, 0)
    log_s = rise / exprel(jnp.log1p(z))
    depth = (b + a * excess) * jnp.exp(
        jnp.minimum(alpha * log_s, 0.9 * math.log(jnp.finfo(x.dtype).max))
    )
    deep = light & (~inside | (depth > DEEPEST_SADDLE))
    depth = jnp.where(deep & inside, depth, 1)
    value = log_s - depth - jnp.log(2 * math.pi * alpha * depth) / 2
    value += (2 - alpha) * (2 * alpha - 1) / (24 * alpha * depth)
    return deep, jnp.where(inside, value, -jnp.inf)
