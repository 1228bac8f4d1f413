"""Prints the table of docs/choosing.md: each estimator's error over the plain EBLUP's.

Each situation is a population, from which 60 areas give 4 to 12 units each.
"""

import warnings

import numpy as np
import polars as pl
import polars_sae as sae

SAMPLED, AREAS, SIZE = 60, 75, 100
AREA = np.repeat(np.arange(AREAS), SIZE)
MODEL = {"y": "y", "x": "x", "area": "area"}
X = np.random.default_rng(1).uniform(0, 4, AREAS * SIZE) + AREA % 5 / 4
N = np.random.default_rng(2).integers(4, 13, AREAS)


def effects(rng, sd=0.5):
    return rng.normal(0, sd, AREAS)[AREA]


def errors(rng):
    return rng.normal(size=len(AREA))


def plain(rng):
    return {"y": 8 + X + effects(rng) + errors(rng)}


def curved(rng):
    return {"y": plain(rng)["y"] + 2 * np.sin(2 * X)}


def sloped(rng):
    return {"y": plain(rng)["y"] + effects(rng, 0.8) * (X - 2.5)}


def outliers(rng):
    """One error in twenty is ten times as large."""
    return {"y": 8 + X + effects(rng) + errors(rng) * np.where(rng.random(len(X)) < 0.05, 10, 1)}


def one_sided(rng):
    """One unit in twenty is 15 higher."""
    return {"y": plain(rng)["y"] + 15 * (rng.random(len(X)) < 0.05)}


def odd_areas(rng):
    """Two small areas are far from the rest. Only they are scored."""
    odd = np.isin(AREA, np.flatnonzero(N[:SAMPLED] == 4)[:2])
    return {"y": plain(rng)["y"] + 2.5 * odd, "scored": odd}


def informative(rng):
    """Units with large errors are likelier to be drawn."""
    error = errors(rng)
    return {"y": 8 + X + effects(rng) + error, "chance": np.exp(error / 2 + errors(rng) / 4)}


def informative_areas(rng):
    """Areas with large effects are likelier to be drawn. Only the others are scored."""
    effect = effects(rng)
    chance = 1 / (1 + np.exp(-1.5 - 3 * effect))
    drawn = rng.random(AREAS)[AREA] < chance
    return {"y": 8 + X + effect + errors(rng), "drawn": drawn, "scored": ~drawn, "a": 1 / chance}


def zeros(rng):
    """Half of the values are zero, and the others log-normal."""
    positive = rng.random(len(X)) < 1 / (1 + np.exp(2.5 - X - effects(rng)))
    return {"y": positive * np.exp(X / 2 + effects(rng, 0.25) + 0.7 * errors(rng))}


def few_zeros(rng):
    """The plain model, lowered until some values are below zero, and cut off there."""
    return {"y": np.maximum(plain(rng)["y"] - 8.3, 0)}


def paired(rng):
    """A second response shows the same effects, with less noise."""
    effect = effects(rng)
    return {"y": 8 + X + effect + errors(rng), "z": effect + effects(rng, 0.2) + errors(rng) / 2}


def unrelated(rng):
    return plain(rng) | {"z": plain(rng)["y"]}


def flags(rng):
    return {"y": rng.random(len(X)) < 1 / (1 + np.exp(3 - X - effects(rng, 0.8)))}


def events(rng):
    return {"y": rng.poisson(np.exp(X / 3 - 1 + effects(rng)))}


def draw(situation, rng):
    """The sample, the census, and each area's true mean."""
    usual = {"chance": np.exp(errors(rng) / 4), "drawn": AREA < SAMPLED, "scored": AREA < SAMPLED}
    usual["a"] = 1 + rng.exponential(size=AREAS)[AREA]
    census = pl.DataFrame({"area": AREA, "x": X} | usual | situation(rng))
    census = census.with_columns(wait=pl.Series(rng.exponential(size=len(X))) / pl.col("chance"))
    turn = pl.col("wait").rank().over("area")
    sample = census.filter("drawn", turn <= pl.Series(N[AREA])).with_columns(w=1 / pl.col("chance"))
    truth = census.group_by("area").agg(pl.mean("y"), pl.first("scored")).sort("area")
    return sample, census, truth


def estimate(sample, census, name, options, **predict):
    result = getattr(sae, name).fit(sample, **MODEL | options).predict(census=census, **predict)
    return result.filter(response="y") if "response" in result else result


def label(name, options):
    return ", ".join(f"`{word}`" for word in [name, *options] if word != "y")


#: Each estimator, the situation that it is for, and the one in which the plain model holds.
CASES = [
    ("NestedError", {"random_slopes": "x"}, sloped, plain),
    ("NestedError", {"spline": "x"}, curved, plain),
    ("MultivariateNestedError", {"y": ["y", "z"]}, paired, unrelated),
    ("RobustNestedError", {}, outliers, plain),
    ("RobustNestedError", {}, one_sided, plain),
    ("RobustNestedError", {"bias_correction": 3}, outliers, plain),
    ("RobustNestedError", {"bias_correction": 3}, odd_areas, plain),
    ("MQuantile", {}, outliers, plain),
    ("MQuantile", {"bias_adjusted": True}, odd_areas, plain),
    ("ModelBasedDirect", {}, odd_areas, plain),
    ("InformativeNestedError", {"weight": "w"}, informative, plain),
    ("InformativeNestedError", {"area_weight": "a"}, informative_areas, plain),
    ("TwoPart", {}, zeros, few_zeros),
]


def error_ratio(name, options, situation, replicates):
    rng, sums = np.random.default_rng(1), np.zeros(2)
    for _ in range(replicates):
        sample, census, truth = draw(situation, rng)
        for k, model in enumerate([(name, options), ("NestedError", {})]):
            gaps = estimate(sample, census, *model, mse=None)["estimate"] - truth["y"]
            sums[k] += gaps.filter(truth["scored"]).pow(2).sum()
    return (sums[0] / sums[1]) ** 0.5


def family(rng):
    """A study for `accuracy.py`: each estimator under its own model."""
    own = {"RobustNestedError": plain, "MQuantile": plain, "ModelBasedDirect": plain}
    cases = {label(n, o): (n, o, own.get(n, made_for)) for n, o, made_for, _ in CASES}
    cases |= {
        "`LogisticMixed`": ("LogisticMixed", {}, flags),
        "`PoissonMixed`": ("PoissonMixed", {}, events),
    }
    cases["`LogisticMixed`, jackknife"] = cases["`LogisticMixed`"]
    cases["`RobustNestedError`, outliers"] = ("RobustNestedError", {}, outliers)
    while True:
        items = []
        for shown, (name, options, situation) in cases.items():
            sample, census, truth = draw(situation, rng)
            mse = "jackknife" if "jackknife" in shown else "auto"
            items.append((shown, estimate(sample, census, name, options, mse=mse), truth["y"]))
        yield items


def rejections(statistic, options, situation, replicates):
    rng, count = np.random.default_rng(1), 0
    for _ in range(replicates):
        fit = sae.InformativeNestedError.fit(draw(situation, rng)[0], **MODEL, **options)
        count += fit.diagnose().statistics.filter(statistic=statistic)["p_value"].item() < 0.05
    return f"{count / replicates:.1%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", sae.SaeWarning)
    print("| estimator | situation | there | plain |\n| --- | --- | ---: | ---: |")
    for name, options, *situations in CASES:
        ratios = " | ".join(f"{error_ratio(name, options, each, 300):.2f}" for each in situations)
        print(f"| {label(name, options)} | {situations[0].__name__} | {ratios} |", flush=True)
    for statistic, options, fault in [
        ("informative_units", {"weight": "w"}, informative),
        ("informative_areas", {"area_weight": "a"}, informative_areas),
    ]:
        level, power = (
            rejections(statistic, options, plain, 2000),
            rejections(statistic, options, fault, 500),
        )
        print(f"| `{statistic}` | {level} | {power} |")
