"""Empirical Bayes rates and proportions from counts."""

from polars_sae._options import Names, Nulls, known_options, name, names
from polars_sae._predict import AreaFit
from polars_sae._source import Frame


def _options(area: Names, x: Names, nulls: Nulls, **columns: str) -> dict[str, object]:
    named = {option: name(option, column) for option, column in columns.items()}
    return {**named, "area": names("area", area), "x": names("x", x), "nulls": nulls}


class PoissonGamma(AreaFit):
    """Poisson counts whose rates have a gamma distribution about a log-linear regression."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        exposure: str,
        area: Names,
        x: Names = (),
        nulls: Nulls = "error",
    ) -> "PoissonGamma":
        """Fit the model by maximum likelihood. The estimates are rates for each unit of exposure.

        Args:
            data: A row for each area.
            y: The counts. A null marks an area with no data.
            exposure: The time at risk or, for relative risks, the expected counts.
            area: The key column, or several.
            x: The covariates. Text is dummy-coded, and an intercept is always added.
            nulls: "drop" leaves out incomplete rows.
        """
        options = _options(area, x, nulls, y=y, exposure=exposure)
        return cls._fit(data, options)


class BetaBinomial(AreaFit):
    """Binomial counts whose proportions have a beta distribution about a logistic regression."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls, data: Frame, *, y: str, trials: str, area: Names, x: Names = (), nulls: Nulls = "error"
    ) -> "BetaBinomial":
        """Fit the model by maximum likelihood. The other options are those of `PoissonGamma.fit`.

        Args:
            y: The numbers of successes. A null marks an area with no data.
            trials: The numbers that they are out of.
        """
        options = _options(area, x, nulls, y=y, trials=trials)
        return cls._fit(data, options)
