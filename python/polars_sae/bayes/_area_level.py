"""The Bayesian models of a row for each area."""

from typing import Literal

from polars_sae._options import Names, Nulls, UnusableVariance, known_options, name, optional_name
from polars_sae._source import Frame, optional
from polars_sae.bayes._posterior import AreaPosterior, Prior, shared


class FayHerriot(AreaPosterior, model="BayesFayHerriot"):
    """Direct estimates about a regression with area effects."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        variance: str,
        area: Names,
        x: Names = (),
        variance_df: str | None = None,
        t_effects: float | None = None,
        t_errors: float | None = None,
        n: str | None = None,
        unusable_variance: UnusableVariance = "error",
        prior: Prior = "auto",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 1000,
        seed: int = 0,
        nulls: Nulls = "error",
    ) -> "FayHerriot":
        """By quadrature, or else by Gibbs sampling. See `sae.bayes` for the shared options.

        Args:
            variance: The sampling variances.
            variance_df: Their degrees of freedom, if they are estimates (You and Chapman).
            t_effects: The degrees of freedom of t-distributed effects, above 2 (Bell and Huang).
            t_errors: In their place, those of t-distributed errors.
            n: The sample sizes, which are only copied to the result.
            unusable_variance: As in `sae.FayHerriot.fit`.
            prior: Also "datta_rao_smith" or "ganesh_lahiri", under which `mse` matches the MSE.
        """
        options = shared(
            y, area, x, prior, nulls, chains=chains, draws=draws, warmup=warmup, seed=seed
        )
        options |= {
            "variance": name("variance", variance),
            "variance_df": optional_name("variance_df", variance_df),
            "t_effects": t_effects,
            "t_errors": t_errors,
            "n": optional_name("n", n),
            "unusable_variance": unusable_variance,
        }
        return cls._fit(data, options)


class Unmatched(AreaPosterior, model="BayesUnmatched"):
    """Unbiased direct estimates of values whose link follows a regression."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        variance: str,
        area: Names,
        x: Names = (),
        link: Literal["log", "logit", "log_share"] = "log",
        base: str | None = None,
        n: str | None = None,
        unusable_variance: Literal["error", "unsampled"] = "error",
        prior: Prior = "auto",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 1000,
        seed: int = 0,
        nulls: Nulls = "error",
    ) -> "Unmatched":
        """By the no-U-turn sampler. See `sae.bayes` for the shared options.

        Args:
            variance: The sampling variances, on the scale of `y`.
            link: Of a value M with the base C: ln(M / C), the log-odds of M / C, or
                ln(M / (M + C)).
            base: A positive column. With it the results have the `rate` too.
            n: The sample sizes, which are only copied to the result.
            unusable_variance: As in `sae.FayHerriot.fit`.
        """
        options = shared(
            y, area, x, prior, nulls, chains=chains, draws=draws, warmup=warmup, seed=seed
        )
        options |= {
            "variance": name("variance", variance),
            "link": link,
            "base": optional_name("base", base),
            "n": optional_name("n", n),
            "unusable_variance": unusable_variance,
        }
        return cls._fit(data, options)


class BinomialLogit(AreaPosterior, model="BayesBinomialLogit"):
    """Binomial counts whose log-odds have normal effects, for prevalence."""

    __slots__ = ()

    @classmethod
    @known_options
    def fit(
        cls,
        data: Frame,
        *,
        y: str,
        trials: str,
        area: Names,
        x: Names = (),
        neighbors: Frame | None = None,
        prior: Prior = "auto",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 1000,
        seed: int = 0,
        nulls: Nulls = "error",
    ) -> "BinomialLogit":
        """By the no-U-turn sampler. See `sae.bayes` for the shared options.

        Args:
            trials: The numbers that the counts are out of.
            neighbors: A row for each `area` and each `neighbor` of it, for spatial effects.
        """
        options = shared(
            y, area, x, prior, nulls, chains=chains, draws=draws, warmup=warmup, seed=seed
        )
        options |= {"trials": name("trials", trials)}
        return cls._fit(data, options, optional(neighbors, "neighbors"))


class PoissonLognormal(AreaPosterior, model="BayesPoissonLognormal"):
    """Poisson counts whose log-rates have normal effects, for disease mapping."""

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
        neighbors: Frame | None = None,
        prior: Prior = "auto",
        chains: int = 4,
        draws: int = 2000,
        warmup: int = 1000,
        seed: int = 0,
        nulls: Nulls = "error",
    ) -> "PoissonLognormal":
        """By the no-U-turn sampler. See `sae.bayes` for the shared options.

        Args:
            exposure: The time at risk or, for relative risks, the expected counts.
            neighbors: A row for each `area` and each `neighbor` of it, for spatial effects.
        """
        options = shared(
            y, area, x, prior, nulls, chains=chains, draws=draws, warmup=warmup, seed=seed
        )
        options |= {"exposure": name("exposure", exposure)}
        return cls._fit(data, options, optional(neighbors, "neighbors"))
