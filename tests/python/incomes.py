"""A population with incomes, and the transforms written out, for the tests of indicators."""

import numpy as np
import polars as pl
import polars_sae as sae

MODEL = {"y": "income", "x": ["x", "zone"], "area": "area"}
LINE = 12.0


def population(areas=12, size=60, seed=0, income=lambda t: np.exp(3 + t)):
    """A sample and its census. Areas have three villages, and the last area has no sample."""
    rng, n = np.random.default_rng(seed), areas * size
    area, village, x = np.arange(n) // size, np.arange(n) % 3, rng.normal(size=n)
    zone = rng.choice(["coast", "hill"], n)
    effects = rng.normal(0, 0.3, areas)[area] + rng.normal(0, 0.2, (areas, 3))[area, village]
    census = pl.DataFrame(
        {
            "id": np.arange(n),
            "area": area,
            "village": village,
            "region": np.where(area % 2, "north", "south"),
            "x": x,
            "zone": zone,
            "members": rng.integers(1, 7, n),
            "k": rng.uniform(0.5, 2, n),
            "w": rng.uniform(1, 9, n),
            "income": income(0.3 * x - 0.2 * (zone == "hill") + effects + rng.normal(0, 0.4, n)),
        }
    )
    sampled = (np.arange(n) % size < rng.integers(2, 25, areas)[area]) & (area < areas - 1)
    return census.filter(sampled), census.drop("income", "w")


def fit(sample, **options):
    return sae.NestedError.fit(sample, **MODEL | {"transform": "log"} | options)


def design(frame):
    return np.column_stack([np.ones(frame.height), frame["x"], frame["zone"] == "hill"])


def transform(kind, parameter):
    """The transform, its inverse and its slope."""
    p = parameter
    return {
        "none": (lambda y: y, lambda t: t, np.ones_like),
        "log": (lambda y: np.log(y + p), lambda t: np.exp(t) - p, lambda y: 1 / (y + p)),
        "box_cox": (
            lambda y: (y**p - 1) / p,
            lambda t: np.maximum(1 + p * t, 0) ** (1 / p),
            lambda y: y ** (p - 1),
        ),
        "dual": (
            lambda y: (y**p - y**-p) / (2 * p),
            lambda t: (p * t + np.sqrt(1 + (p * t) ** 2)) ** (1 / p),
            lambda y: (y ** (p - 1) + y ** (-p - 1)) / 2,
        ),
    }[kind.removesuffix("_shift")]


def transform_of(fitted):
    parameters, options = fitted.parameters, fitted.options
    parameter = parameters.get("lambda", parameters.get("shift", options["shift"]))
    return transform(options["transform"], parameter)


def effect_covariance(parameters, rows, columns):
    """Of the sums of the effects of two sets of units."""
    area, village = (
        rows[key].to_numpy()[:, None] == columns[key].to_numpy() for key in ["area", "village"]
    )
    subarea_variance = parameters.get("subarea_variance", 0)
    return parameters["area_variance"] * area + subarea_variance * (area & village)


def conditional(fitted, sample, census, scale=lambda frame: np.ones(frame.height)):
    """Each census unit's mean and variance on the model's scale, by dense normal theory."""
    parameters, beta = fitted.parameters, fitted.coefficients["estimate"].to_numpy()
    residuals = transform_of(fitted)[0](sample["income"].to_numpy()) - design(sample) @ beta
    errors = parameters["unit_variance"] * np.diag(scale(sample))
    shared = effect_covariance(parameters, census, sample)
    weights = np.linalg.solve(effect_covariance(parameters, sample, sample) + errors, shared.T).T
    prior = effect_covariance(parameters, census[0], census[0]).item()
    variance = prior - (weights * shared).sum(1) + parameters["unit_variance"] * scale(census)
    return design(census) @ beta + weights @ residuals, variance


def measures(y, line=LINE):
    """The mean's and the three poverty measures' terms."""
    gap = np.maximum(1 - y / line, 0)
    return np.stack([y, y < line, gap, gap**2], axis=-1)


def by_area(frame, terms, weights=None):
    """The weighted means of each column of terms, as the rows of a result."""
    weights = np.ones(frame.height) if weights is None else np.asarray(weights)
    areas = frame["area"].to_numpy()
    return np.ravel([np.average(terms[areas == a], 0, weights[areas == a]) for a in set(areas)])
