"""What every kind of fit offers on the pandas door."""

import importlib
import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxmar._utils.arrays import Values, as_choice, as_count, as_flag
from jaxmar._utils.executables import meanwhile
from jaxmar.data.dataset import Dataset, Labelled
from jaxmar.data.dates.labels import label
from jaxmar.data.soundness import warnings_about
from jaxmar.estimation import Estimate, Status
from jaxmar.estimation.criteria import ChiSquareTest, information_criteria
from jaxmar.estimation.specification import Searched
from jaxmar.fitting.profile import profile_intervals
from jaxmar.fitting.single import ModelEstimator, ModelFit
from jaxmar.inference.dependence import dependence_test
from jaxmar.inference.serial import PERMUTATIONS
from jaxmar.results import doubts
from jaxmar.results.common import check_alpha
from jaxmar.results.inference.diagnostics import Diagnostics
from jaxmar.results.inference.hypotheses import wald
from jaxmar.results.inference.intervals import normal_intervals, within_limits
from jaxmar.results.notices import warn, warn_of_new
from jaxmar.results.stored import Storable
from jaxmar.results.summary import Printable, Summary

_FOR_INTERVALS = "Use .bootstrap().conf_int() for their intervals."
_FOR_TESTS = "See instead whether .bootstrap().conf_int() holds the value."
_FOR_SHORT_SAMPLES = "Use .conf_int(method='profile')."
_SHORT_SAMPLE = 300


class Results(Printable, Storable):
    """A fitted model with its data. It never changes: `append` returns another."""

    fit: ModelFit
    _wider_search: ClassVar[str] = "a larger max_steps"

    @classmethod
    def of(cls, estimator: ModelEstimator, data: Dataset) -> Self:
        """Fit, and raise any warnings."""
        # The warnings need this module, whose import is slow.
        with meanwhile(partial(importlib.import_module, "scipy.special")):
            fit = estimator.checked_fit(data)
        results = cls(fit)
        warn(results.warnings)
        return results

    @property
    def model(self) -> Any:
        """The model of the series after any logarithm, difference, season and trend."""
        return self._estimate.model

    @property
    def status(self) -> Status:
        """How the fit ended, as a `Status`."""
        return self.fit.status

    @property
    def converged(self) -> bool:
        """Whether an optimum was reached, inside the parameter space or on its edge."""
        return bool(self._estimate.converged)

    @property
    def params(self) -> pd.Series:
        """The estimates by name, with any fixed parameters at their values."""
        return pd.Series(self._estimate.params, self.fit.names)[self._shown]

    @property
    def bse(self) -> pd.Series:
        """The standard errors, which are zero for a fixed parameter and NaN for one at a bound."""
        return pd.Series(self._estimate.bse, self.fit.names)[self._shown]

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; NaN for one that is fixed or at a bound."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the `tvalues`, by the normal law, which needs a finite variance."""
        return (self.tvalues.abs() / math.sqrt(2)).map(math.erfc)

    @property
    def llf(self) -> float:
        """The log-likelihood of the model's series, so that of the logarithms if `log`."""
        return float(self._estimate.log_likelihood)

    @property
    def nobs(self) -> int:
        """The number of residuals."""
        return int(self._estimate.nobs)

    @property
    def n_params(self) -> int:
        """How many of the model's parameters were estimated. Seasons and trends do not count."""
        return int(self.fit.specification.n_params)

    @property
    def aic(self) -> float:
        """-2 llf + 2 n_params. It compares only with fits that have as many residuals, `nobs`.

        Other orders leave other numbers, and a difference then depends on the units of the data.
        `select_mar` and `select_var` judge all orders on the same dates.
        """
        return self._criteria["aic"]

    @property
    def bic(self) -> float:
        """-2 llf + n_params log(nobs). The caution of `aic` applies."""
        return self._criteria["bic"]

    @property
    def hqic(self) -> float:
        """-2 llf + 2 n_params log(log(nobs)). The caution of `aic` applies."""
        return self._criteria["hqic"]

    @property
    def resid(self) -> Labelled:
        """The errors, on their dates. One that touches a gap is NaN."""
        errors = self._data.like_y(self.fit.residuals.copy(), skipped=self.model.margins[1])
        return errors.rename("errors") if errors.ndim == 1 else errors

    @property
    def trend(self) -> Labelled:
        """The trend that was removed before the fit, after any logarithm and difference."""
        return self._data.like_y(self._data.trend.values(len(self._data.index)))

    @property
    def seasonal(self) -> Labelled:
        """At each date, the mean of its season that was removed too. Without seasons it is zero."""
        season = self._data.season
        values = (
            np.zeros_like(self._data.values)
            if season is None
            else season.values(len(self._data.index))
        )
        return self._data.like_y(values)

    @property
    def history(self) -> pd.DataFrame:
        """The parameters and the log-likelihood at each step of the winning local optimisation."""
        if self._estimate.history is None:
            raise ValueError("No history was recorded. Fit with history=True.")
        params, llf = self._estimate.history
        table = pd.DataFrame(params, columns=self.fit.names)[self._shown].assign(llf=llf)
        return table.dropna().rename_axis("step")

    @cached_property
    def warnings(self) -> list[str]:
        """The reasons to doubt this fit."""
        found = [*warnings_about(self._data), *self._doubts()]
        if self.fit.by_gcov and self._gcov_test.pvalue < 0.01:
            found.append("The GCov test rejects this model at the 1% level. Try a higher order.")
        return found

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, of the kind that `cov_type` chose, or GCov's own."""
        cov = pd.DataFrame(self._estimate.cov, self.fit.names, self.fit.names)
        return cov.loc[self._shown, self._shown]

    def conf_int(self, alpha: float = 0.05, *, method: str = "wald") -> pd.DataFrame:
        """Intervals from normal theory. With infinite variance use `bootstrap().conf_int()`.

        Each is cut at the limits of its parameter. One that is cut shows that the theory is rough.

        Args:
            alpha: One less the confidence level: 0.05 gives 95% intervals.
            method: "wald" is symmetric about the estimate, and too short in small samples.
                "profile" spans all values that `lr_test` accepts, by some 25 refits for each
                parameter. Where the sample cannot tell a lag from a lead, it spans both readings.
        """
        if as_choice(method, "method", ("wald", "profile")) == "wald":
            interval = self._normal_intervals(alpha)
        else:
            interval = self._profile_intervals(check_alpha(alpha))
        self._warn_of_infinite_variance(self.fit.names, _FOR_INTERVALS)
        return interval

    def wald_test(
        self, restrictions: str | Mapping[str, float] | Values, values: Values = 0.0
    ) -> ChiSquareTest:
        """The Wald test of linear restrictions on the parameters, by the chi-square law.

        Args:
            restrictions: Equations, such as "phi1 = psi1, df = 4". Or values by name, such as
                `{"psi1": 0.5}`. Or a matrix with a column for each of `params`, to test
                `restrictions @ params = values`.
            values: For a matrix, the right side: one number, or one for each row.
        """
        test, names = wald(self.params, self.cov_params(), restrictions, values)
        self._warn_of_infinite_variance(names, _FOR_TESTS)
        return test

    def lr_test(self, restrictions: Mapping[str, float]) -> ChiSquareTest:
        """Refit with the named parameters held at these values, and compare the likelihoods.

        After `append`, the unrestricted model is fitted to all the data too.

        Args:
            restrictions: Values of estimated parameters by name, such as `{"df": 1.0}`.
        """
        if self.fit.by_gcov:
            raise ValueError("GCov has no likelihood. Use wald_test.")
        held = self.fit.estimator.held
        if not isinstance(restrictions, Mapping) or not restrictions or held.keys() & restrictions:
            raise ValueError(
                "restrictions must map the names of estimated parameters to values, such as "
                "{'psi1': 0}."
            )
        statistic, df = self.fit.likelihood_ratio(restrictions)
        if math.isnan(statistic):
            raise ValueError(
                "One of the two fits is not at its global maximum, so the test would be wrong. "
                f"Fit again with no `start` and with {self._wider_search}."
            )
        self._warn_of_infinite_variance(restrictions, _FOR_TESTS)
        return ChiSquareTest.of(statistic, df)

    def specification_test(
        self, *, permutations: int = PERMUTATIONS, seed: int = 0
    ) -> ChiSquareTest:
        """GCov's test that the errors are independent (Gourieroux and Jasiak 2024, section 5.1).

        The fit must have `method="gcov"`. The p-value comes from permutations of the residuals, and
        allows for the estimation.

        Args:
            permutations: How many random orders of the dates to draw, at least 19.
            seed: The seed of the random numbers.
        """
        fit = self.fit
        criterion = (
            fit.specification.procedure.criterion
            if isinstance(fit.specification, Searched)
            else None
        )
        if criterion is None:
            raise ValueError("This test needs method='gcov'. Otherwise use .diagnostics().")
        columns = fit.errors.reshape(len(fit.errors), -1)
        return ChiSquareTest(
            *dependence_test(
                criterion, columns, fit.error_slopes, permutations, seed, fit.error_dates
            )
        )

    def diagnostics(
        self,
        lags: int = 10,
        alpha: float = 0.05,
        *,
        permutations: int = PERMUTATIONS,
        seed: int = 0,
    ) -> Diagnostics:
        """Tests that the residuals are independent, which hold under heavy tails.

        Args:
            lags: The longest lag of the autocorrelations, at most half the number of residuals.
            alpha: The chance that an autocorrelation of independent errors falls outside its band.
            permutations: How many random orders of the dates to draw, at least 19.
            seed: The seed of the random numbers.
        """
        if as_count(lags, "lags", 1) > self.nobs // 2:
            raise ValueError(f"lags must be at most {self.nobs // 2}, half the residuals.")
        return Diagnostics(
            self.resid,
            self.fit.error_slopes,
            self.model.noise,
            lags,
            check_alpha(alpha),
            seed,
            as_count(permutations, "permutations", 19),
        )

    def append(self, new: Values, refit: bool = False, *, exog: Values = None) -> Self:
        """The results after more observations.

        Args:
            new: The observations that follow the sample, in the units of y. A fresh download may
                overlap it: any revised values then replace the old, with a warning.
            refit: Whether to fit again to all the data. If not, the parameters, their covariance,
                the seasons and the trend stay as they are.
            exog: The regressors at the new dates, if the model has any.
        """
        data = self._data.extended(new, exog)
        if as_flag(refit, "refit"):
            return self.of(self.fit.estimator, data.window())
        results = type(self)(self.fit.extended(data))
        warn_of_new(results.warnings, self.warnings)
        return results

    def summary(self, alpha: float = 0.05) -> Summary:
        """The estimates with their standard errors, the measures of fit and any warnings.

        Args:
            alpha: One less the confidence level: 0.05 gives 95% intervals.
        """
        interval = self._normal_intervals(alpha)
        y = self._data.y
        name = self._data.name
        if self._data.log or self._data.diff:
            name = f"{name}, {self._data.description}"
        facts = {
            "Series": name,
            "Sample": f"{label(y.index[0])} to {label(y.index[-1])}",
            "Trend removed": self._data.trend.description,
            **({"Seasons removed": period.seasons} if (period := self._data.period) else {}),
            "Method": self.fit.estimator.method_name,
            "Covariance": self.fit.specification.cov_type,
            "Residuals": self.nobs,
            **self._measures(),
        }
        tested = ~self.params.index.isin(self._untested)
        coefficients = pd.DataFrame(
            {
                "coef": self.params,
                "std err": self.bse,
                "z": self.tvalues.where(tested).map("{:.2f}".format, na_action="ignore"),
                "P>|z|": self.pvalues.where(tested).map("{:.3f}".format, na_action="ignore"),
                f"[{alpha / 2:g}": interval["lower"],
                f"{1 - alpha / 2:g}]": interval["upper"],
            }
        )
        notes = [*(f"Warning: {text}" for text in self.warnings), *self._remarks()]
        return Summary(self._title, facts, [coefficients, *self._tables()], notes)

    @property
    def _data(self) -> Dataset:
        return self.fit.data

    @property
    def _estimate(self) -> Estimate:
        return self.fit.estimate

    @property
    def _shown(self) -> list[str]:
        has_constant = self.fit.estimator.has_constant
        return [name for name in self.fit.names if has_constant or not name.startswith("const")]

    @property
    def _untested(self) -> set[str]:
        """The parameters of the error law and the volatility, by the user's names."""
        return {self.fit.estimator.label(name, self._data) for name in self.model.untested_names}

    @property
    def _criteria(self) -> dict[str, float]:
        criteria = information_criteria(self.llf, self.n_params, self.nobs)
        return {name: float(value) for name, value in criteria.items()}

    @property
    def _title(self) -> str:
        title = self.model.title
        title = f"{title[0].upper()}{title[1:]} with {self.model.noise.family_name} errors"
        return f"{title} and a changing scale" if self.model.has_changing_scale else title

    @cached_property
    def _gcov_test(self) -> ChiSquareTest:
        return self.specification_test()

    @property
    def _kinds(self) -> pd.Series:
        return pd.Series(self.model.parameter_names, self.fit.names)[self._shown]

    def _normal_intervals(self, alpha: float) -> pd.DataFrame:
        return normal_intervals(self.params, self.bse, self._kinds, check_alpha(alpha))

    def _profile_intervals(self, alpha: float) -> pd.DataFrame:
        if self.fit.by_gcov:
            raise ValueError("GCov has no likelihood. Use method='wald', or the bootstrap.")
        whole = self.fit.estimator.checked_fit(self._data) if self.fit.is_appended else self.fit
        ends, warnings = profile_intervals(whole, self._shown, alpha)
        warn(warnings)
        table = pd.DataFrame(ends, self._shown)
        return within_limits(table[0], table[1], self.params, self._kinds)

    def _measures(self) -> dict[str, float]:
        if self.fit.by_gcov:
            statistic, pvalue, df = self._gcov_test
            return {"GCov statistic": statistic, f"P-value ({df} df)": pvalue}
        criteria = {name.upper(): x for name, x in self._criteria.items()}
        return {"Log-likelihood": self.llf, **criteria}

    def _warn_of_infinite_variance(self, names: Iterable[str], remedy: str) -> None:
        """The parameters of the error law keep their normal limits."""
        if self.fit.has_infinite_variance and set(names) - self._untested:
            warn([f"{doubts.INFINITE_VARIANCE} {remedy}"])

    def _remarks(self) -> Iterator[str]:
        if held := self.fit.estimator.held:
            yield f"Held fixed: {', '.join(held)}."
        if skipped := len(self.fit.residuals) - len(self.fit.errors):
            yield f"{skipped} errors touch a gap, and do not count."
        if doubts.is_earlier_gcov(self.fit):
            yield doubts.EARLIER_GCOV
        if self.fit.has_infinite_variance:
            yield f"{doubts.INFINITE_VARIANCE} {_FOR_INTERVALS}"
        elif self.nobs < _SHORT_SAMPLE and self.fit.estimator.can_hold and not self.fit.by_gcov:
            yield f"These intervals can be too narrow in a short sample. {_FOR_SHORT_SAMPLES}"
        if not self.fit.by_gcov:
            yield (
                f"The likelihood, AIC, BIC and HQIC sum over these {self.nobs} residuals. Against "
                "a fit of another order, which has more or fewer, their difference depends on the "
                "data's units. Compare orders with select_mar, select_var or their like."
            )

    def _doubts(self) -> Iterator[str]:
        yield from doubts.about_the_search(self._estimate, self._wider_search)
        yield from doubts.about_seasons(self.resid, "errors", self._data)
        yield from self._doubts_about_the_dynamics()
        yield from doubts.about_the_noise(self.model.noise, self.fit.estimator.held)

    def _doubts_about_the_dynamics(self) -> Iterable[str]:
        return ()

    def _tables(self) -> list[pd.DataFrame]:
        """For the summary, after the coefficients."""
        return []
