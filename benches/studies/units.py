"""The nested-error model."""

import numpy as np
import polars as pl
import polars_sae as sae

from studies import AREAS, SAMPLED, UNSAMPLED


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
