"""The checks in plain words."""

import polars as pl

from polars_sae._checks import Diagnostics, DirectComparison

MEANINGS = {
    "residual_skewness": "0 for normal errors.",
    "residual_excess_kurtosis": "0 for normal errors; above it, the tails are heavy.",
    "residual_shapiro_wilk": "Near 1 for normal errors.",
    "effect_skewness": "0 for normal area effects.",
    "effect_excess_kurtosis": "0 for normal area effects.",
    "effect_shapiro_wilk": "Near 1 for normal area effects.",
    "marginal_r2": "The share of the data's variance that the covariates explain.",
    "conditional_r2": "The share that they and the area effects explain.",
    "true_value_r2": "The covariates' share of what is not error.",
    "intraclass_correlation": "The area effects' share of what the covariates leave.",
    "datta_hall_mandal": "A small p-value says that area effects are needed.",
    "moran_i": "A small p-value says that neighbours' residuals are alike.",
    "parameters": "The coefficients and the variances.",
    "aic": "Less is better, among comparable fits.",
    "bic": "The same, with a higher price for each parameter.",
    "effective_parameters": "The coefficients, and the share of each effect that is free.",
    "conditional_aic": "The AIC for predicting these very areas.",
    "informative_units": "A small p-value says that units' weights depend on the response.",
    "informative_areas": "A small p-value says that areas' weights depend on their effects.",
    "lpml": "The sum of the log CPOs. More is better, among fits to the same data.",
    "waic": "Less is better, among fits to the same data.",
    "predictive_chi_squared": "A small p-value says that the data scatter more than the model's.",
    "predictive_largest": "A small p-value says that one observation is an outlier.",
    "areas_left_out": "Direct estimates with no variance, or no model estimate beside them.",
    "brown": "A small p-value says that the two differ by more than their errors allow.",
    "bias_intercept": "Of the direct estimates on the model's; near 0 without bias.",
    "bias_slope": "Near 1 without bias, or somewhat above where areas borrow their own sample.",
    "bias": "A small p-value says that the model's estimates are biased.",
    "overlap": "The share of areas whose narrowed intervals meet; 0.95 or more is expected.",
    "median_cv_gain": "The share of the direct estimate's CV that the model removes.",
}

#: What a p-value below `LEVEL` says.
_FAULTS = {
    "residual_shapiro_wilk": "The errors do not look normal, so the intervals may be off, and "
    "poverty measures biased. Try a transform, or a robust method.",
    "effect_shapiro_wilk": "The area effects do not look normal, so unusual areas may be pulled in "
    "too far. Look for a missing covariate.",
    "moran_i": "Neighbouring areas have similar residuals. A spatial model may do better.",
    "brown": "The estimates differ from the direct ones by more than their errors allow.",
    "bias": "The estimates look biased against the direct ones, overall or at their extremes.",
    "predictive_chi_squared": "The data scatter more than data from the model do.",
    "predictive_largest": "An observation is further out than the model explains. See the CPOs.",
    "overlap": "Too few intervals meet those of the direct estimates.",
}
LEVEL = 0.05


def concerns(
    checks: Diagnostics, comparison: DirectComparison | None, estimates: pl.DataFrame | None
) -> list[str]:
    frames = [checks.statistics, *([] if comparison is None else [comparison.statistics])]
    p_values = dict(pl.concat(frames).drop_nulls("p_value").select("statistic", "p_value").rows())
    found = [
        f"{text} (p = {p_values[name]:.2g})"
        for name, text in _FAULTS.items()
        if p_values.get(name, 1) < LEVEL
    ]
    if p_values.get("datta_hall_mandal", 0) > 0.2:
        found.append("The data give no sign of area effects. The regression alone may do as well.")
    inflated = checks.collinearity.filter(pl.col("variance_inflation") > 10)["term"]
    if not inflated.is_empty():
        found.append(
            f"These terms are nearly collinear, so read no meaning into their coefficients: "
            f"{_some(inflated)}."
        )
    keys = checks.effects.columns[: checks.effects.columns.index("effect")]
    label = pl.concat_str(pl.col(keys).cast(pl.String), separator=" ")
    heavy = checks.effects.filter(pl.col("cook") > 1).select(label).to_series()
    if not heavy.is_empty():
        found.append(
            f"One area alone moves the coefficients by over a standard error: {_some(heavy)}."
        )
    if (
        estimates is not None
        and "sampled" in estimates
        and (count := (~estimates["sampled"]).sum())
    ):
        found.append(
            f"{count} of {estimates.height} estimates have no sample of their own, "
            "and rest on the model alone."
        )
    return found


def _some(labels: pl.Series) -> str:
    return "; ".join(labels.head(10)) + (
        f" and {len(labels) - 10} more" if len(labels) > 10 else ""
    )
