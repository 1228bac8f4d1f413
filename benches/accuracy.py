"""Prints the table of docs/accuracy.md: each estimator on data drawn from its own model.

A study yields, for each replicate, rows of results with the `truth` beside them.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import polars as pl
import polars_sae as sae
from unit_family import family

SAMPLED, UNSAMPLED = 60, 15
AREAS = SAMPLED + UNSAMPLED


def fay_herriot(rng):
    x, variance = rng.normal(size=AREAS), rng.uniform(0.3, 2, AREAS)
    frame = pl.DataFrame({"area": range(AREAS), "x": x, "variance": variance})
    while True:
        truth = 10 + x + rng.normal(size=AREAS)
        direct = pl.Series(rng.normal(truth, np.sqrt(variance)))
        data = frame.with_columns(y=pl.when(pl.col("area") < SAMPLED).then(direct))
        options = {"y": "y", "variance": "variance", "x": "x", "area": "area"}
        yield [
            (
                f"`FayHerriot`, {method}",
                sae.FayHerriot.fit(data, **options, method=method).predict(),
                truth,
            )
            for method in ["reml", "ml", "fay_herriot", "prasad_rao"]
        ]


def variants(rng):
    """The Fay-Herriot model's other fits, transforms and formulas."""
    x, variance, n = (
        rng.normal(size=AREAS),
        rng.uniform(0.3, 2, AREAS),
        rng.integers(20, 200, AREAS),
    )
    frame = pl.DataFrame({"area": range(AREAS), "x": x, "variance": variance, "n": n, "df": 5})
    while True:
        truth = x + rng.normal(size=AREAS)
        y, rate = rng.normal(truth, np.sqrt(variance)), np.sin(0.6 + truth / 14) ** 2
        linear = partial(area_level, frame.with_columns(y=y), truth)
        level, share = np.exp(y / 4), 1 / (1 + np.exp(1 - y / 2))
        logs = frame.with_columns(y=level, variance=variance * (level / 4) ** 2)
        logits = frame.with_columns(y=share, variance=variance * (share * (1 - share) / 2) ** 2)
        rates = frame.with_columns(y=rng.binomial(n, rate) / n)
        estimated = frame.with_columns(y=y, variance=variance * rng.chisquare(5, AREAS) / 5)
        yield [
            *(linear({"method": method}) for method in ["adjusted_reml", "yoshimori_lahiri"]),
            linear({"limit": 1}),
            linear({"huber": 1.345}),
            linear({"self_benchmark": "n"}),
            *(linear({}, mse=mse) for mse in ["area_specific", "fully_area_specific", "design"]),
            area_level(logs, np.exp(truth / 4), {"transform": "log"}),
            area_level(logits, 1 / (1 + np.exp(1 - truth / 2)), {"transform": "logit"}),
            area_level(rates, rate, {"transform": "arcsine", "effective_n": "n", "variance": None}),
            area_level(estimated, truth, {"variance_df": "df"}),
        ]


def bayesian(rng):
    """The default priors, on data from each model at fixed parameters."""
    x, v, n = rng.normal(size=AREAS), rng.uniform(0.3, 2, AREAS), rng.integers(10, 100, AREAS)
    frame = pl.DataFrame({"area": range(AREAS), "x": x, "variance": v, "n": n, "df": 5})
    area = np.repeat(np.arange(SAMPLED), rng.integers(1, 11, SAMPLED))
    units, w = pl.DataFrame({"area": area, "x": rng.normal(size=len(area))}), rng.normal(size=AREAS)
    means, short = frame.select("area", x=w), {"chains": 2, "draws": 500, "warmup": 300}
    cells = means.with_columns(count=1e9)

    def item(name, data, truth, label="", population=None, **options):
        if population is None:
            data = data.with_columns(y=pl.when(pl.col("area") < SAMPLED).then("y"))
        fit = getattr(sae.bayes, name).fit(data, y="y", x="x", area="area", **options)
        return f"`bayes.{name}`{label}", fit.predict(**population or {}), truth

    while True:
        u, t, e = rng.normal(size=AREAS), rng.standard_t(5, AREAS) * 0.6**0.5, rng.normal(0, v**0.5)
        rate, share, slope = (
            np.exp(x / 4 + u / 3),
            1 / (1 + np.exp(1 - x / 2 - u / 2)),
            1 + rng.normal(0, 0.4, AREAS),
        )
        direct, xs, noise = (
            {"variance": "variance"},
            units["x"].to_numpy(),
            rng.normal(size=len(area)),
        )
        rough = frame.with_columns(y=x + u + e, variance=v * rng.chisquare(5, AREAS) / 5)
        flags = rng.random(len(area)) < 1 / (1 + np.exp(-xs - u[area]))
        yield [
            item("FayHerriot", frame.with_columns(y=x + u + e), x + u, **direct),
            item(
                "FayHerriot", rough, x + u, ", `variance_df`", **direct, **short, variance_df="df"
            ),
            item(
                "FayHerriot",
                frame.with_columns(y=x + t + e),
                x + t,
                ", `t_effects`",
                **direct,
                **short,
                t_effects=5,
            ),
            item("Unmatched", frame.with_columns(y=4 * rate + e), 4 * rate, **direct, **short),
            item(
                "PoissonLognormal",
                frame.with_columns(y=rng.poisson(n * rate / 5), n=n / 5),
                rate,
                exposure="n",
                **short,
            ),
            item(
                "BinomialLogit",
                frame.with_columns(y=rng.binomial(n, share)),
                share,
                trials="n",
                **short,
            ),
            item(
                "NestedError",
                units.with_columns(y=xs + u[area] / 2 + noise),
                w + u / 2,
                "",
                {"means": means},
            ),
            item(
                "Multilevel",
                units.with_columns(y=slope[area] * xs + u[area] / 2 + noise),
                slope * w + u / 2,
                "",
                {"means": means},
                **short,
            ),
            item(
                "LogisticMixed",
                units.with_columns(y=flags),
                1 / (1 + np.exp(-w - u)),
                "",
                {"census": cells, "size": "count"},
                **short,
            ),
        ]


def area_level(data, truth, model, kind=sae.FayHerriot, **options):
    """A study's item, for a frame whose last areas are to have no sample."""
    given = (model | options).items()
    shown = [
        f"`{name}`" if name in COLUMN_OPTIONS else str(value)
        for name, value in given
        if value is not None and name not in UNSHOWN
    ]
    columns = {"y": "y", "x": "x", "area": "area"} | model
    columns = {"variance": "variance"} | columns if "variance" in data.columns else columns
    data = data.with_columns(pl.when(pl.col("area") < SAMPLED).then("y"))
    return (
        ", ".join([f"`{kind.__name__}`", *shown]),
        kind.fit(data, **columns).predict(**options),
        truth,
    )


COLUMN_OPTIONS = {
    "limit",
    "huber",
    "self_benchmark",
    "variance_df",
    "x_mse",
    "interval",
    "benchmark",
}
COLUMN_OPTIONS |= {"by", "differences"}
UNSHOWN = {
    "effective_n",
    "seed",
    "areas",
    "neighbors",
    "time",
    "exposure",
    "trials",
    "y",
    "variance",
}


def resampling(rng):
    """The resampling methods, and the models that have no formula."""
    x, variance, n = (
        rng.normal(size=AREAS),
        rng.uniform(0.3, 2, AREAS),
        rng.integers(20, 200, AREAS),
    )
    areas = pl.DataFrame({"area": range(AREAS), "x": x, "n": n, "region": np.arange(AREAS) % 5})
    frame, pairs = areas.with_columns(variance=variance), areas[1:].with_columns(area_right=0)
    mean = 1 / (1 + np.exp(2 - x / 2))
    while True:
        truth, seed = 10 + x + rng.normal(size=AREAS), int(rng.integers(2**32))
        data = frame.with_columns(y=rng.normal(truth, np.sqrt(variance)))
        linear, measured = (
            partial(area_level, data, truth),
            data.with_columns(x=rng.normal(x, 0.4), c=0.16),
        )
        rate, share = rng.gamma(8, mean / 8), rng.beta(40 * mean, 40 * (1 - mean))
        cases, successes = (
            areas.with_columns(y=rng.poisson(n * rate)),
            areas.with_columns(y=rng.binomial(n, share)),
        )
        yield [
            *(linear({}, mse=mse) for mse in ["jackknife", "weighted_jackknife"]),
            *(linear({}, mse=mse, seed=seed) for mse in ["bootstrap", "double_bootstrap"]),
            linear({}, interval="bootstrap", seed=seed),
            *(linear({"method": method}, seed=seed) for method in ["sinha_rao", "observed_best"]),
            area_level(measured, truth, {"x_mse": {"x": "c"}}),
            linear({}, areas=areas, benchmark="region", seed=seed),
            area_level(data, truth.reshape(-1, 5).mean(0), {}, areas=areas, by="region"),
            area_level(data, truth[1:] - truth[0], {}, differences=pairs),
            *(
                area_level(counts, truths, {size: "n"}, kind, **options)
                for counts, truths, size, kind in [
                    (cases, rate, "exposure", sae.PoissonGamma),
                    (successes, share, "trials", sae.BetaBinomial),
                ]
                for options in [{"seed": seed}, {"mse": "conditional_jackknife"}]
            ),
        ]


def correlated(rng):
    """Areas in a grid of 5 by 15, of which random ones are unsampled; and five periods."""
    grid = rng.permutation(AREAS).reshape(5, -1)
    a, b = np.append(grid[:, :-1], grid[:-1]), np.append(grid[:, 1:], grid[1:])
    neighbors, w = (
        pl.DataFrame({"area": np.append(a, b), "neighbor": np.append(b, a)}),
        np.zeros((AREAS, AREAS)),
    )
    w[a, b] = w[b, a] = 1
    spread = np.linalg.inv(np.eye(AREAS) - 0.6 * w / w.sum(1)[:, None])
    shape, lags = (AREAS, 5), np.abs(np.subtract.outer(range(5), range(5)))
    x, variance = rng.normal(size=shape), rng.uniform(0.3, 2, shape)
    keys = {"area": np.repeat(range(AREAS), 5), "t": np.tile(range(5), AREAS)}
    panel = pl.DataFrame(keys | {"x": x.ravel(), "variance": variance.ravel()})
    while True:
        own, steps, errors = (
            rng.normal(size=AREAS),
            rng.normal(size=shape),
            rng.normal(0, variance**0.5),
        )
        series = steps @ np.linalg.cholesky(0.5**lags).T

        def study(effects, model, kind=sae.RaoYu, rows=slice(None), errors=errors):
            truth = (x + effects).ravel()
            return area_level(
                panel.with_columns(y=truth + errors.ravel())[rows], truth[rows], model, kind
            )

        spatial, first = (spread @ own)[:, None], slice(None, None, 5)
        label, *both = study(spatial + series, {"time": "t", "neighbors": neighbors})
        truths = x[:, :1] + series[:, :2]
        two = panel[first].with_columns(
            y=truths[:, 0] + errors[:, 0], z=truths[:, 1] + errors[:, 1], v=variance[:, 1]
        )
        two = two.with_columns(pl.when(pl.col("area") < SAMPLED).then("z"))
        yield [
            study(spatial, {"neighbors": neighbors}, sae.SpatialFayHerriot, first),
            study(own[:, None] + series, {"time": "t"}),
            study(own[:, None] + steps.cumsum(1) / 2, {"time": "t", "time_effects": "random_walk"}),
            (f"{label}, `neighbors`", *both),
            area_level(
                two,
                truths.ravel(),
                {"y": ["y", "z"], "variance": ["variance", "v"]},
                sae.MultivariateFayHerriot,
            ),
        ]


def nested_error(rng):
    size, n = 40, np.concatenate([rng.integers(1, 11, SAMPLED), np.zeros(UNSAMPLED)])
    area = np.repeat(range(AREAS), size)
    x, k = rng.normal(size=len(area)), rng.uniform(0.3, 3, len(area))
    census = pl.DataFrame({"area": area, "x": x, "k": k})
    in_sample = np.tile(range(size), AREAS) < n[area]
    means = census.group_by("area").mean().sort("area")
    while True:
        effects, errors = rng.normal(0, 0.5, AREAS), rng.normal(size=len(area))
        results = []
        for method in ["reml", "ml", "henderson"]:
            for scale in [None, "k"]:
                y = 10 + x + effects[area] + errors * (np.sqrt(k) if scale else 1)
                sample = census.with_columns(y=y).filter(in_sample)
                options = {"y": "y", "x": "x", "area": "area", "variance_scale": scale}
                fit = sae.NestedError.fit(sample, **options, method=method)
                label = f"`NestedError`, {method}"
                if not scale:
                    truth = 10 + means["x"] + effects
                    results.append((f"{label}, model mean", fit.predict(means=means), truth))
                label += ", census" + (", `variance_scale`" if scale else "")
                results.append((label, fit.predict(census=census), y.reshape(-1, size).mean(1)))
        yield results


def pseudo_eblup(rng):
    n = rng.integers(1, 11, SAMPLED)
    area, means = np.repeat(range(SAMPLED), n), pl.DataFrame({"x": rng.normal(0, 0.2, AREAS)})
    columns = {"area": area, "x": rng.normal(size=len(area)), "w": rng.lognormal(0, 0.5, len(area))}
    while True:
        effects = rng.normal(0, 0.5, AREAS)
        y = 10 + columns["x"] + effects[area] + rng.normal(size=len(area))
        fit = sae.NestedError.fit(
            pl.DataFrame(columns | {"y": y}), y="y", x="x", area="area", weight="w"
        )
        result = fit.predict(means=means.with_row_index("area"))
        yield [("`NestedError`, `weight`", result, 10 + means["x"] + effects)]


def poverty(rng):
    """Census EB has a sample of its own, and the linked EB and the means one from the census."""
    size, n = 60, np.concatenate([rng.integers(4, 21, SAMPLED), np.zeros(UNSAMPLED)])
    unit = np.arange(AREAS * size)
    area, x, line = unit // size, rng.normal(size=len(unit)), 0.6 * np.exp(3)
    columns = {"unit": unit, "area": area, "village": unit % 4, "region": area % 5, "x": x}
    census = pl.DataFrame(columns | {"w": rng.lognormal(0, 0.4, len(unit))})

    def gini(y):
        return (np.sort(y) * (2 * np.arange(size) - size + 1)).mean(1) / y.sum(1)

    truths = {
        "mean": lambda y: y.mean(1),
        "headcount": lambda y: (y < line).mean(1),
        "poverty_gap": lambda y: np.maximum(1 - y / line, 0).mean(1),
        "poverty_severity": lambda y: (np.maximum(1 - y / line, 0) ** 2).mean(1),
        "median": lambda y: np.median(y, 1),
        "gini": gini,
    }

    def study(label, y, indicators=("headcount",), model=None, **options):
        """`y` has the census's values, and then those of another sample."""
        model = {"y": "y", "x": "x", "area": "area", "transform": "log"} | (model or {})
        sample = census.with_columns(y=y[0 if "unit" in model else 1]).filter(unit % size < n[area])
        options |= {"survey": sample} if "benchmark" in options else {}
        options |= {"poverty_line": line, "seed": int(rng.integers(2**32))}
        fit = sae.NestedError.fit(sample, **model)
        result = fit.indicators(census=census, indicators=indicators, **options)
        for name in indicators:
            truth = truths[name](y[0].reshape(-1, size))
            yield f"`indicators`, {name}{label}", result.filter(indicator=name), truth

    def poorest(label, result, truth):
        chosen = result["estimate"].arg_sort()[-AREAS // 10 :].to_numpy()
        return label, result[chosen].with_columns(sampled=True), truth[chosen]

    while True:
        mean, shape = 3 + 0.3 * x + rng.normal(0, 0.2, AREAS)[area], (2, len(unit))
        errors, villages = (
            rng.normal(0, 0.5, shape),
            rng.normal(0, 0.15, (AREAS, 4))[area, unit % 4],
        )
        y, heavy = np.exp(mean + errors), np.exp(mean + 0.29 * rng.standard_t(3, shape))
        skewed = np.exp(mean + (rng.gamma(4, size=shape) - 4) / 4)
        two_fold = census.with_columns(y=mean + villages + errors[0])
        options = {"y": "y", "x": "x", "area": "area", "subarea": "village"}
        fit = sae.NestedError.fit(two_fold.filter(unit % size < n[area]), **options)
        means = fit.predict(census=census, seed=int(rng.integers(2**32)))
        yield [
            ("`NestedError`, `subarea`", means, two_fold["y"].to_numpy().reshape(-1, size).mean(1)),
            *study("", y, list(truths)),
            poorest(*next(study(", poorest tenth", y))),
            *study(", linked", y, model={"unit": "unit"}),
            *study(", ELL", y, method="ell"),
            *study(", `weight`", y, model={"weight": "w"}),
            *study(", `benchmark`", y, benchmark="region", survey_weight="w"),
            *study(", `subarea`", y * np.exp(villages), model={"subarea": "village"}),
            *study(
                ", `variance_x`", np.exp(mean + errors * np.exp(x / 5)), model={"variance_x": "x"}
            ),
            *study(", Box-Cox", (1.5 + (mean + errors) / 4.5) ** 4, model={"transform": "box_cox"}),
            *study(", t errors", heavy),
            *study(", t errors, wild", heavy, mse="wild"),
            *study(", skewed errors", skewed),
            *study(", skewed errors, wild", skewed, mse="wild"),
        ]


def shrinkage(rng):
    x, n = rng.normal(size=AREAS), rng.integers(3, 20, AREAS)
    frame = pl.DataFrame({"x": x, "n": n, "variance": 1.0, "synthetic": 10 + x})
    estimators = {
        "`james_stein`": sae.james_stein("y", variance="variance", x="x"),
        "`james_stein`, `limit=1`": sae.james_stein("y", variance="variance", x="x", limit=1),
        "`composite`, optimal": sae.composite("y", "synthetic", variance="variance"),
        "`composite`, given": sae.composite("y", "synthetic", variance="variance", weight=0.7),
    }
    while True:
        truth = 10 + x + rng.normal(size=AREAS)
        equal, unequal = (
            frame.with_columns(y=pl.when(pl.int_range(AREAS) < SAMPLED).then(pl.Series(y)))
            for y in (rng.normal(truth), rng.normal(truth, np.sqrt(8 / n)))
        )
        unequal = unequal.with_columns(variance=8 / n * rng.chisquare(n - 1) / (n - 1))
        results = [(label, equal.select(expr), truth) for label, expr in estimators.items()]
        for method in ["pooled", "log_linear"]:
            variance = sae.smooth_variance("variance", n="n", method=method)
            result = unequal.select(sae.fay_herriot("y", variance=variance, x="x"))
            results.append((f"`fay_herriot` after `smooth_variance`, {method}", result, truth))
        yield [(label, frame.to_series().struct.unnest(), truth) for label, frame, truth in results]


def survey(rng):
    """One population, and stratified samples of its clusters. Each domain has about 30 rows."""
    clusters, size = 3000, 10
    cluster = np.repeat(range(clusters), size)
    area, x = rng.integers(0, SAMPLED, len(cluster)), rng.normal(size=len(cluster))
    y = 10 + x + rng.normal(0, 0.3, SAMPLED)[area] + rng.normal(0, 0.5, clusters)[cluster]
    census = pl.DataFrame({"area": area, "stratum": cluster % 6, "cluster": cluster, "x": x})
    census = census.with_columns(y=y + rng.normal(size=len(y))).with_columns(poor=pl.col("y") < 9.5)
    median = pl.quantile("y", 0.5, "lower").alias("median")
    truth = census.group_by("area").agg(pl.mean("y", "poor"), median, pl.len()).sort("area")
    drawn = np.array([20, 25, 30, 30, 35, 40])
    population = {"x": "x", "by": "area", "census": census}
    while True:
        chosen = [h + 6 * rng.choice(500, n, replace=False) for h, n in enumerate(drawn)]
        sample = census.filter(np.isin(cluster, np.concatenate(chosen)))
        sample = sample.with_columns(weight=500 / drawn[sample["stratum"]], fpc=500)
        design = sae.Survey(sample, weight="weight", strata="stratum", cluster="cluster", fpc="fpc")
        calibrated = design.calibrate({"n": len(x), "x": x.sum()}, size="n", method="raking")
        yield [
            ("`Survey.mean`", design.mean("y", by="area"), truth["y"]),
            ("`Survey.mean`, a proportion", design.mean("poor", by="area"), truth["poor"]),
            ("`Survey.mean`, calibrated", calibrated.mean("y", by="area"), truth["y"]),
            ("`Survey.total`", design.total("y", by="area"), truth["y"] * truth["len"]),
            ("`Survey.quantile`", design.quantile("y", 0.5, by="area"), truth["median"]),
            ("`Survey.synthetic`", design.synthetic("y", **population), truth["y"]),
            ("`Survey.greg`", design.greg("y", **population), truth["y"]),
            (
                "`Survey.greg`, logistic",
                design.greg("poor", **population, model="logistic"),
                truth["poor"],
            ),
        ]


def demographic(rng):
    """Populations that change as a symptom does, but for an error of 2% in each period."""
    symptom = rng.uniform(500, 1500, AREAS) * rng.lognormal(0, 0.05, (3, AREAS)).cumprod(0)
    frame = pl.DataFrame(dict(zip(["earlier", "census", "current"], symptom, strict=True)))
    options = {"earlier": "before", "symptoms": [{name: name for name in frame.columns}]}
    while True:
        before, people, truth = 6 * symptom * rng.lognormal(0, 0.02, (3, AREAS)).cumprod(0)
        data = frame.with_columns(before=before, people=people)
        expr = sae.population_regression("people", total=truth.sum(), **options)
        yield [("`population_regression`", data.select(expr.struct.unnest()), truth)]


def summarise(study, replicates):
    """For sampled and unsampled areas: the mean MSE over the true one, and the coverage."""
    results = pl.concat(
        result.select(
            "estimate", "mse", "lower", "upper", "sampled", estimator=pl.lit(label), truth=truth
        )
        for _ in range(replicates)
        for label, result, truth in next(study)
    )
    ratio = pl.mean("mse") / (pl.col("estimate") - pl.col("truth")).pow(2).mean()
    coverage = pl.col("truth").is_between("lower", "upper").mean()
    figures = (
        results.drop_nulls()
        .group_by("estimator", "sampled", maintain_order=True)
        .agg(ratio, coverage)
    )
    for (label,), rows in figures.group_by("estimator", maintain_order=True):
        cells = [f"{ratio:.3f} | {coverage:.1%}" for *_, ratio, coverage in rows.rows()]
        cells += ["| "] * (2 - len(cells))
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    quick = (
        fay_herriot,
        variants,
        nested_error,
        pseudo_eblup,
        shrinkage,
        survey,
        demographic,
    )
    studies = {
        study.__name__: study
        for study in (*quick, correlated, resampling, poverty, bayesian, family)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(studies), help=", ".join(studies))
    parser.add_argument("--replicates", type=int, default=2000, help="slow studies take a fifth")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sae.SaeWarning)
    print("| estimator | MSE ratio | coverage | unsampled: MSE ratio | unsampled: coverage |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for study in map(studies.get, options.names):
        share = 1 if study in quick else 5
        summarise(study(np.random.default_rng(1)), options.replicates // share)
