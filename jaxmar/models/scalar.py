"""What the models of one series share: a constant, regressors and a changing scale."""

import abc
import re
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmar._utils.arrays import Parameter, Values, as_regressors, as_series, cast
from jaxmar.kernels.linalg.products import dot
from jaxmar.models.base import Model, replaced
from jaxmar.models.blocks import Block, Polynomial, VolatilityParameters, law_blocks
from jaxmar.models.masks import Masked
from jaxmar.models.rescaling import rescaled, with_changing_scale
from jaxmar.models.volatility import Volatility
from jaxmar.noise import ScalarNoise


class ScalarModel(Model):
    """phi(L) psi(1/L) y_t = const + beta . x_t + (i.i.d. errors, or a moving average of them)."""

    phi: eqx.AbstractVar[Parameter]
    psi: eqx.AbstractVar[Parameter]
    noise: eqx.AbstractVar[ScalarNoise]
    const: eqx.AbstractVar[Parameter]
    if TYPE_CHECKING:
        # A field with a default, which an abstract field would put before those without one.
        @property
        def volatility(self) -> Volatility | None: ...

    @property
    @abc.abstractmethod
    def slopes(self) -> Parameter:
        """The coefficients of the regressors; empty if there are none."""

    @abc.abstractmethod
    def causal_form(self) -> tuple[Array, Array]: ...

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.const.shape

    @property
    def margins(self) -> tuple[int, int]:
        return self.phi.shape[-1], self.psi.shape[-1]

    def conditional_volatility(self, y: Values) -> Array:
        """The errors' scale given the past, sigma_t times the law's, at the dates of `y[r+s:]`.

        Args:
            y: One series of more than r + s values.
        """
        y = self._checked(y)
        model = cast(self, y.dtype)
        if self.volatility is None:
            return jnp.full(len(y) - sum(self.margins), model.noise.scale)
        return jnp.exp(rescaled(model, y)[1][:-1]) * model.noise.scale

    @property
    def untested_names(self) -> list[str]:
        own = [] if self.volatility is None else self.volatility.parameter_names
        return [*self.noise.parameter_names, *own]

    @property
    def is_gaussian(self) -> bool:
        return self.volatility is None and self.noise.is_normal

    @property
    def has_changing_scale(self) -> bool:
        return self.volatility is not None

    def is_refused(self) -> Array:
        refused = super().is_refused()
        return refused if self.volatility is None else refused | self.volatility.is_refused()

    def at_constant_scale(self, y: Array) -> Array:
        return y if self.volatility is None else rescaled(cast(self, y.dtype), y)[0]

    def require_constant_scale(self, feature: str) -> None:
        if self.volatility is not None:
            raise ValueError(f"{feature} needs a constant scale. Use a model without volatility.")

    def equation(self) -> tuple[Values, Values, Values]:
        weights = np.convolve(np.append(1, -self.psi)[::-1], np.append(1, -self.phi))
        return weights[:, None, None], self.slopes[None], np.reshape(self.noise.scale, (1, 1))

    def drift(self, exog: Values, nobs: int, dtype: DTypeLike) -> Array:
        """const + beta . x_t at each of `nobs` dates."""
        self.require_one()
        regressors = as_regressors(exog, dtype, nobs)
        if regressors.shape[1] != len(self.slopes):
            raise ValueError(
                f"The model has {len(self.slopes)} coefficients in beta, but exog has "
                f"{regressors.shape[1]} columns. Pass exog with one column for each coefficient."
            )
        return _drift(*cast((self.const, self.slopes), dtype), regressors)

    def blocks(self) -> list[Block]:
        linear = Block(1 + self.slopes.shape[-1])
        blocks = [*self._dynamic_blocks().values(), *law_blocks(self.noise), linear]
        if self.volatility is None:
            return blocks
        return [*blocks, VolatilityParameters(len(self.volatility.limits), self.volatility)]

    def with_params(self, params: Array) -> Self:
        sizes = {name: block.size for name, block in self._dynamic_blocks().items()}
        sizes |= {"noise": len(self.noise.parameter_names), "const": 1, "beta": len(self.slopes)}
        *parts, rest = jnp.split(params, np.cumsum(list(sizes.values())))
        fields: dict[str, Any] = dict(zip(sizes, parts, strict=True))
        fields |= {"noise": self.noise.with_params(fields["noise"]), "const": fields["const"][0]}
        if not len(self.slopes):
            del fields["beta"]
        if self.volatility is not None:
            fields["volatility"] = self.volatility.replace(rest)
        return replaced(self, fields)

    def _dynamic_blocks(self) -> dict[str, Block]:
        return dict(zip(("phi", "psi"), map(Polynomial, self.margins), strict=True))

    def _with_its_scale(self, twin: Array) -> Array:
        if self.volatility is None:
            return twin
        return with_changing_scale(cast(self, twin.dtype), twin)

    def _less_log_scales(self, terms: Array, y: Array) -> Array:
        if self.volatility is None:
            return terms
        return terms - rescaled(cast(self, terms.dtype), y)[1][:-1]

    def _terms_under_a_mask(self, data: Masked) -> Array:
        """The recursions start at the first error that counts, so that is moved to the front."""
        if self.volatility is None and self.allows_gaps:
            return super()._terms_under_a_mask(data)
        first = jnp.argmax(data.counts)
        y, exog, counts = (jnp.roll(each, -first, axis=0) for each in data)
        y = self._checked(y)
        length = sum(self.margins) + counts.sum().astype(jnp.int32)
        if self.volatility is None:
            return jnp.roll(self.log_likelihood_terms_in_a_frame(y, exog, length), first)
        twin, log_scales = rescaled(cast(self, y.dtype), y, counts)
        plain = eqx.tree_at(lambda old: old.volatility, self, None)
        terms = plain.log_likelihood_terms_in_a_frame(twin, exog, length) - log_scales[:-1]
        return jnp.roll(terms, first)

    def _columns_after_the_dynamics(self) -> list[Parameter]:
        """Of `params`."""
        scalars = [*map(self.noise.parameter, self.noise.parameter_names), self.const]
        own = [] if self.volatility is None else self.volatility.parameters
        return [*(x[..., None] for x in scalars), self.slopes, *(x[..., None] for x in own)]

    def _groups_after_the_dynamics(self) -> dict[str, Parameter]:
        groups = {name: self.noise.parameter(name) for name in self.noise.parameter_names}
        groups["const"] = self.const
        if self.slopes.size:
            groups["exog"] = self.slopes
        if self.volatility is not None:
            groups |= zip(self.volatility.limits, self.volatility.parameters, strict=True)
        return groups

    def _checked(self, y: Values) -> Array:
        self.require_one()
        if len(y := as_series(y)) <= sum(self.margins):
            raise ValueError(
                f"A {self.title} needs more than {sum(self.margins)} observations to give one "
                f"error, but y has {len(y)}."
            )
        return y


def name_the_rest(noise: ScalarNoise, regressors: int, volatility: Volatility | None) -> list[str]:
    """The parameters that follow those of the lags and leads."""
    slopes = [f"beta{k + 1}" for k in range(regressors)]
    own = [] if volatility is None else volatility.parameter_names
    names = [*noise.parameter_names, "const", *slopes, *own]
    if taken := [name for name in names if names.count(name) > 1 or is_coefficient(name)]:
        raise ValueError(
            f"Two of this model's parameters could be called {taken[0]!r}. Give that of your own "
            "law or volatility another name."
        )
    return names


def is_coefficient(name: str, side: str = "phi|psi|theta|kappa") -> bool:
    """Whether a name is one such as phi1. An own law's shape may be called phi or theta."""
    return re.fullmatch(rf"({side})\d+", name) is not None


@jax.jit
def _drift(const: Array, beta: Array, regressors: Array) -> Array:
    return const + dot(regressors, beta)
