"""The unit-level models beyond the nested-error one. Each holds its sample in memory."""

from polars_sae._options import Names, Nulls, known_options, name, names, optional_name
from polars_sae._predict import UnitFit
from polars_sae._source import Frame


def _options(y: object, area: Names, x: Names, nulls: Nulls, **own: object) -> dict[str, object]:
    return {"y": y, "area": names("area", area), "x": names("x", x), "nulls": nulls, **own}


class LogisticMixed(UnitFit):
    """A logistic regression with area effects, for proportions."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        trials: str | None = None,
        quadrature_points: int = 15,
        nulls: Nulls = "error",
    ) -> "LogisticMixed":
        """Fit by maximum likelihood. The other options are those of `NestedError.fit`.

        Args:
            y: 0 or 1, or the numbers of successes.
            trials: The numbers that those are out of.
            quadrature_points: Of the adaptive Gauss-Hermite rule, from 5 to 100.
        """
        return cls._fit(
            data,
            _options(
                name("y", y),
                area,
                x,
                nulls,
                trials=optional_name("trials", trials),
                quadrature_points=quadrature_points,
            ),
        )


class PoissonMixed(UnitFit):
    """A Poisson regression with area effects, for rates."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        exposure: str | None = None,
        quadrature_points: int = 15,
        nulls: Nulls = "error",
    ) -> "PoissonMixed":
        """Fit by maximum likelihood. The other options are those of `NestedError.fit`.

        Args:
            y: The counts.
            exposure: Each row's time at risk, if it is not 1.
            quadrature_points: Of the adaptive Gauss-Hermite rule, from 5 to 100.
        """
        return cls._fit(
            data,
            _options(
                name("y", y),
                area,
                x,
                nulls,
                exposure=optional_name("exposure", exposure),
                quadrature_points=quadrature_points,
            ),
        )


class TwoPart(UnitFit):
    """A logistic model of whether a response is positive, and a log-normal one of how large."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        quadrature_points: int = 15,
        nulls: Nulls = "error",
    ) -> "TwoPart":
        """Fit both parts. The other options are those of `NestedError.fit`.

        Args:
            y: Zero or positive.
            quadrature_points: Of the adaptive Gauss-Hermite rule, from 5 to 100.
        """
        return cls._fit(
            data, _options(name("y", y), area, x, nulls, quadrature_points=quadrature_points)
        )


class RobustNestedError(UnitFit):
    """A nested-error model that resists outliers (Sinha and Rao 2009)."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        huber: float = 1.345,
        bias_correction: float | None = None,
        nulls: Nulls = "error",
    ) -> "RobustNestedError":
        """Solve the robust equations. The other options are those of `NestedError.fit`.

        Args:
            huber: The bound on a standardised residual.
            bias_correction: A wider bound, such as 3, within which residuals are added back.
        """
        return cls._fit(
            data,
            _options(name("y", y), area, x, nulls, huber=huber, bias_correction=bias_correction),
        )


class MQuantile(UnitFit):
    """Robust regressions of every order, and an order for each area."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        huber: float = 1.345,
        bias_adjusted: bool = False,
        nulls: Nulls = "error",
    ) -> "MQuantile":
        """Fit the regressions. The other options are those of `NestedError.fit`.

        Args:
            huber: The bound on a standardised residual.
            bias_adjusted: Whether an area's mean residual is added back in full.
        """
        return cls._fit(
            data, _options(name("y", y), area, x, nulls, huber=huber, bias_adjusted=bias_adjusted)
        )


class ModelBasedDirect(UnitFit):
    """A weighted mean of each area's own sample, with weights from a nested-error model."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls, data: Frame, *, y: str, area: Names, x: Names = (), nulls: Nulls = "error"
    ) -> "ModelBasedDirect":
        """Fit that model by REML. The options are those of `NestedError.fit`."""
        return cls._fit(data, _options(name("y", y), area, x, nulls))


class InformativeNestedError(UnitFit):
    """A nested-error model of a sample whose weights depend on the response."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        area: Names,
        x: Names = (),
        weight: str | None = None,
        area_weight: str | None = None,
        nulls: Nulls = "error",
    ) -> "InformativeNestedError":
        """Fit the sample and its weights. The other options are those of `NestedError.fit`.

        Args:
            weight: The units' survey weights. Only their ratios within an area matter.
            area_weight: The inverse of each area's probability of being sampled, in its rows.
        """
        return cls._fit(
            data,
            _options(
                name("y", y),
                area,
                x,
                nulls,
                weight=optional_name("weight", weight),
                area_weight=optional_name("area_weight", area_weight),
            ),
        )


class MultivariateNestedError(UnitFit):
    """A nested-error model of several responses, whose effects and errors are correlated."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls, data: Frame, *, y: Names, area: Names, x: Names = (), nulls: Nulls = "error"
    ) -> "MultivariateNestedError":
        """Fit by REML. The other options are those of `NestedError.fit`.

        Args:
            y: From 2 to 6 responses, all of which each unit has.
        """
        return cls._fit(data, _options(names("y", y), area, x, nulls))
