"""What every Bayesian fit can give."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_sae import _html, _report, plot
from polars_sae._checks import Diagnostics
from polars_sae._errors import OptionError, require_extra
from polars_sae._fit import Fit
from polars_sae._options import (
    Names,
    Nulls,
    Quantity,
    check_columns,
    known_options,
    name,
    names,
    one_or_several,
    optional_name,
    prediction,
    to_json,
)
from polars_sae._predict import Benchmark, BenchmarkMethod, frames, grouping
from polars_sae._source import Frame, population

Prior: TypeAlias = (
    Literal["auto", "flat", "datta_rao_smith", "ganesh_lahiri", "you_rao"]
    | Mapping[str, float | Iterable[float]]
)


def shared(
    y: str, area: Names, x: Names, prior: Prior, nulls: Nulls, **sampling: int
) -> dict[str, object]:
    """The options that every model has."""
    columns = {"y": name("y", y), "area": names("area", area), "x": names("x", x)}
    return {**columns, "prior": _prior(prior), "sampling": sampling, "nulls": nulls}


def _prior(prior: Prior) -> object:
    if not isinstance(prior, Mapping):
        return "auto" if str(prior) == "half_normal" else prior
    return {key: list(v) if isinstance(v, Iterable) else v for key, v in prior.items()}


class BayesFit(Fit):
    """A posterior. Its `coefficients` and `parameters` are posterior means."""

    __slots__ = ()

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` after the data, defaults included."""
        options = super().options
        sampling: dict[str, Any] = options.pop("sampling", {})
        return options | sampling

    @property
    def convergence(self) -> pl.DataFrame:
        """A row for each `parameter`: `estimate`, `std_error`, `mc_error`, `ess_bulk`, `ess_tail`
        and `r_hat`."""
        return self._native.convergence()

    def parameter_draws(self) -> pl.DataFrame:
        """A row for each `chain` and `draw`, and a column for each parameter."""
        return self._native.parameter_draws()

    @known_options
    def predict(
        self,
        *,
        means: Frame | None = None,
        census: Frame | None = None,
        size: str | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        areas: Frame | None = None,
        by: Names | None = None,
        differences: Frame | None = None,
        benchmark: Benchmark | None = None,
        benchmark_method: BenchmarkMethod = "ratio",
        mse: Literal["auto", "analytic"] | None = "auto",
        interval: Literal["standard", "highest_density"] = "standard",
        level: float = 0.95,
        threshold: float | None = None,
    ) -> pl.DataFrame:
        """The posterior mean, variance and interval of every area, or of groups or differences.

        The options up to `benchmark_method` are those of `sae.NestedError.predict`. An area-level
        model takes no `means` or `census`.

        Args:
            mse: None leaves out the posterior variance and the interval.
            interval: With equal tails, or the shortest one.
            level: Its probability.
            threshold: A value, for each area's probability of an `exceedance`.

        Returns:
            The keys, `estimate`, `mse`, `cv`, `lower`, `upper`, `n`, `sampled` and the model's own
            columns, sorted by key. Those from chains end in `mc_error`, `ess_bulk`, `ess_tail` and
            `r_hat`.
        """
        return self._output("estimates", locals())

    @known_options
    def draws(
        self,
        *,
        means: Frame | None = None,
        census: Frame | None = None,
        size: str | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        areas: Frame | None = None,
        by: Names | None = None,
        differences: Frame | None = None,
        benchmark: Benchmark | None = None,
        benchmark_method: BenchmarkMethod = "ratio",
    ) -> pl.DataFrame:
        """The draws behind `predict`, with its options: the keys, `chain`, `draw` and `value`."""
        return self._output("draws", locals())

    @known_options
    def ranks(
        self,
        *,
        means: Frame | None = None,
        census: Frame | None = None,
        size: str | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        areas: Frame | None = None,
        by: Names | None = None,
        differences: Frame | None = None,
        benchmark: Benchmark | None = None,
        benchmark_method: BenchmarkMethod = "ratio",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """The order of the areas, where the least is 1. The options are those of `predict`.

        Returns:
            The keys; the `rank` of each `mean_rank`; the interval of the rank from `lower` to
            `upper`; `ordered_mean`, the posterior mean of whichever value has that rank; and the
            `triple_goal` estimate of Shen and Louis.
        """
        return self._output("ranks", locals())

    @known_options
    def sensitivity(
        self,
        priors: Iterable[Prior],
        *,
        means: Frame | None = None,
        census: Frame | None = None,
        size: str | None = None,
        quantity: Quantity = "mean",
        nulls: Nulls = "error",
        areas: Frame | None = None,
        by: Names | None = None,
        differences: Frame | None = None,
        benchmark: Benchmark | None = None,
        benchmark_method: BenchmarkMethod = "ratio",
        level: float = 0.95,
    ) -> pl.DataFrame:
        """Fit again under each of the `priors`, and give what `predict` would, after a `prior`."""
        options = to_json({"priors": [_prior(prior) for prior in one_or_several(priors)]})
        return self._output("estimates", locals(), options)

    def to_arviz(self, draws: pl.DataFrame | None = None) -> Any:
        """The parameters' draws for ArviZ, which needs the extra `arviz`.

        Args:
            draws: What `draws()` gives, to add as the variable `value` by `area`.
        """
        arviz, frame = require_extra("arviz", "arviz"), self.parameter_draws()
        shape = self.options["chains"], self.options["draws"]
        posterior = {column.name: column.to_numpy().reshape(shape) for column in frame[:, 2:]}
        layout: dict[str, Any] = {}
        if draws is not None:
            numbers = ["chain", "draw"]
            check_columns([*numbers, "value"], draws.columns, "`draws`")
            area = draws.drop(*numbers, "value")
            draws = draws.sort(*area.columns, *numbers)
            keys = draws.select(area.columns).gather_every(frame.height).rows()
            expected = pl.concat([frame.select(numbers)] * max(len(keys), 1))
            if len(keys) != area.n_unique() or not draws.select(numbers).equals(expected):
                raise OptionError(
                    "option `draws`: must have every chain and draw of each area, once"
                )
            posterior["value"] = draws["value"].to_numpy().reshape(-1, *shape).transpose(1, 2, 0)
            labels = [key[0] if len(key) == 1 else ", ".join(map(str, key)) for key in keys]
            layout = {"coords": {"area": labels}, "dims": {"value": ["area"]}}
        first = arviz.__version__.startswith("0.")
        return arviz.from_dict(posterior if first else {"posterior": posterior}, **layout)

    def _output(
        self, what: str, given: Mapping[str, Any], priors: str | None = None
    ) -> pl.DataFrame:
        plain = ("quantity", "nulls", "interval", "level", "threshold")
        options = prediction(given.get("mse", "auto"), size=optional_name("size", given["size"]))
        options |= {option: given[option] for option in plain if option in given}
        options |= grouping(given["by"], given["benchmark"], given["benchmark_method"])
        absent = given["means"] is None and given["census"] is None
        known = None if absent else population(given["means"], given["census"])
        others = frames(given["areas"], given["differences"])
        return self._native.posterior(json.dumps(what), priors, known, others, to_json(options))

    def _own_sections(self, checks: Diagnostics) -> Iterable[_html.Markup]:
        yield _html.tag("h2", "The posterior")
        yield _html.frame(self.convergence)
        yield _report.picture(plot.trace, self.parameter_draws())
        yield _report.picture(plot.cpo, checks)


class AreaPosterior(BayesFit):
    """That of a model with a row for each area."""

    __slots__ = ()

    def _own_estimates(self) -> pl.DataFrame:
        return self.predict()
