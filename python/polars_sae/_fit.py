"""What every fitted model can tell about itself."""

import json
import os
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import polars as pl

from polars_sae import _html, _native, _report
from polars_sae._checks import Diagnostics
from polars_sae._errors import OptionError
from polars_sae._options import known_options, one_or_several, path_option, to_json
from polars_sae._source import Frame, Source, optional

Self = TypeVar("Self", bound="Fit")


class Fit:
    """A fitted model, which cannot be changed. Printing it gives a summary."""

    #: The name under which Rust knows the model, and saves it.
    _model: str

    __slots__ = ("_coefficients", "_native", "_options", "_record", "_text")

    def __init_subclass__(cls, model: str | None = None) -> None:
        cls._model = model or cls.__name__
        _CLASSES.setdefault(cls._model, cls)

    @classmethod
    def _fit(
        cls: type[Self], data: Frame, options: Mapping[str, object], neighbors: Source | None = None
    ) -> Self:
        return cls(_native.Fit(cls._model, Source(data), neighbors, to_json(options)))

    def __init__(self, native: _native.Fit) -> None:
        if not hasattr(native, "describe") or isinstance(native, pl.DataFrame | pl.LazyFrame):
            raise TypeError(f"make a fit with `{type(self).__name__}.fit(data, ...)`")
        record, self._options, self._coefficients, self._text = native.describe()
        self._record: dict[str, Any] = json.loads(record)
        self._native = native

    @property
    def coefficients(self) -> pl.DataFrame:
        """A row for each `term`, with its `estimate`, `std_error`, z `statistic` and `p_value`."""
        return self._coefficients.clone()

    @property
    def parameters(self) -> dict[str, float]:
        """The variances, such as `area_variance`, and any parameters but the coefficients."""
        return dict(self._record["parameters"])

    @property
    def log_likelihood(self) -> float | None:
        """With its constants: restricted for REML, as in lme4. A Bayesian fit has none."""
        value = self._record["log_likelihood"]
        return None if value is None else float(value)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` after the data, defaults included."""
        return dict(json.loads(self._options))

    @property
    def rows_used(self) -> int:
        """The rows that the estimates rest on."""
        return int(self._record["rows_used"])

    @property
    def rows_dropped(self) -> int:
        """The rows left out by `nulls="drop"`."""
        return int(self._record["rows_dropped"])

    @property
    def sampled_areas(self) -> int:
        """The number of areas with data of their own."""
        return int(self._record["sampled_areas"])

    @property
    def iterations(self) -> int:
        """The steps of the search; 0 for an explicit method."""
        return int(self._record["iterations"])

    @property
    def converged(self) -> bool:
        """False only for chains that drew a warning. A search that fails is an error."""
        return bool(self._record["converged"])

    @property
    def on_boundary(self) -> bool:
        """Whether a variance of effects is estimated at zero, or another parameter at its limit."""
        return bool(self._record["on_boundary"])

    @property
    def warnings(self) -> list[str]:
        """What the fit warned of."""
        return list(self._record["warnings"])

    @known_options
    def diagnose(
        self,
        *,
        data: Frame | None = None,
        neighbors: Frame | None = None,
        replicates: int = 200,
        seed: int = 0,
    ) -> Diagnostics:
        """The residuals and the predicted effects, with tests and measures of fit.

        Args:
            data: The sample again, for a unit-level fit that does not hold its rows.
            neighbors: A row for each `area` and each `neighbor` of it, for Moran's I.
            replicates: Of the bootstrap test of the area effects.
            seed: Of its random numbers.
        """
        sources = optional(data, "data"), optional(neighbors, "neighbors")
        options = to_json({"replicates": replicates, "seed": seed})
        return Diagnostics(*self._native.diagnose(*sources, options))

    @known_options
    def report(
        self,
        path: str | os.PathLike[str],
        *,
        estimates: Frame | None = None,
        direct: Frame | None = None,
        geojson: str | os.PathLike[str] | Mapping[str, Any] | None = None,
        geojson_key: str | None = None,
        data: Frame | None = None,
        neighbors: Frame | None = None,
        title: str | None = None,
    ) -> None:
        """Write one HTML page with the model, its checks, plots and estimates. It needs `plot`.

        Args:
            path: The file. An earlier one stays whole if this fails.
            estimates: What is to be published. An area-level model takes its own `predict()`
                unless they are given, and a unit-level one has none.
            direct: The areas' direct estimates, with `estimate` and `mse`, to check them against.
            geojson: The areas' shapes for a map, or their file.
            geojson_key: The property of a shape that holds its key, if not the key column's name.
            data: As for `diagnose`.
            neighbors: As for `diagnose`.
            title: In place of the model's.
        """
        path, checks = path_option(path), self.diagnose(data=data, neighbors=neighbors)
        shapes = None if geojson is None else (geojson, geojson_key)
        page = _report.page(self, checks, (estimates, direct), shapes, title)
        _native.write(path, page.encode())

    def _own_estimates(self) -> pl.DataFrame | None:
        """Those that need no population."""
        return None

    def _own_sections(self, checks: Diagnostics) -> Iterable[_html.Markup]:
        """What a report shows of this kind of model alone."""
        return ()

    def _own_direct(self) -> pl.DataFrame | None:
        """The direct estimates that it was fitted to, with their variances."""
        y, variance, keys = (self.options.get(name) for name in ("y", "variance", "area"))
        if not isinstance(y, str) or not isinstance(variance, str):
            return None
        keys = [*one_or_several(keys), *one_or_several(self.options.get("time"))]
        rows = self._native.rows().drop_nulls(keys)
        return rows.select(*keys, estimate=rows[y], mse=rows[variance])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file, which `load` reads. It holds the data of the fit."""
        _native.write(path_option(path), self._native.to_bytes(True))

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickle, (self._native.to_bytes(True),)

    def __repr__(self) -> str:
        return self._text

    def _repr_html_(self) -> str:
        warnings = (_html.tag("p", _html.tag("em", f"Warning: {text}.")) for text in self.warnings)
        return "".join([_report.model(self), *warnings])


#: By the name of their model.
_CLASSES: dict[str, type[Fit]] = {}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that was saved from Python or from Rust. It runs no code from the file.

    Returns:
        A fit of the class that was saved.
    """
    return _wrap(_native.load(path_option(path)))


def _unpickle(saved: bytes) -> Fit:
    """Pickles call this by name, so it must stay where it is."""
    return _wrap(_native.from_bytes(saved))


def _wrap(native: _native.Fit) -> Fit:
    return _CLASSES[native.model](native)


def compare(fits: Mapping[str, Fit] | Iterable[Fit]) -> pl.DataFrame:
    """Information criteria side by side, where less is better.

    It is an error if the likelihoods are not comparable: of other rows or another transform, or
    restricted ones with different covariates.

    Args:
        fits: By name, or a list.

    Returns:
        A row for each `model`, in their order, with `log_likelihood`, `parameters`, `aic`, `bic`,
        `effective_parameters` and `conditional_aic`. Bayesian fits have `lpml`, where more is
        better, `waic`, `effective_parameters` and two posterior predictive p-values.
    """
    named = list(fits.items() if isinstance(fits, Mapping) else enumerate(one_or_several(fits)))
    if not all(isinstance(fit, Fit) for _, fit in named):
        raise OptionError("option `fits`: takes fitted models, by name or in a list")
    return _native.compare([(str(name), fit._native) for name, fit in named])
