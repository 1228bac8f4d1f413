"""The timed jobs. For each line of input, jobs.py JOB FOLDER runs the job, and prints its seconds
and the process's peak megabytes.

Each job does its untimed set-up and returns the work. The peers' jobs run in an environment that
lacks polars-sae, so the libraries are imported where they are used.
"""

import contextlib
import io
import resource
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import polars as pl
import polars.selectors as cs

X = [f"x{j}" for j in range(1, 11)]


def microdata(folder):
    return pl.scan_parquet(folder / "microdata" / "*.parquet")


def covariates(folder):
    return microdata(folder).drop("area", "y").collect_schema().names()


def population(folder):
    first, x = pl.scan_parquet(folder / "microdata" / "part-0000.parquet"), covariates(folder)
    shares = {
        f"job[job {j}]": (pl.col("job") == f"job {j}").mean() for j in range(20) if "job" in x
    }
    means = pl.col(name for name in x if name != "job").mean()
    return first.group_by("area").agg(means, **shares, size=pl.lit(1_000_000)).collect()


def microdata_sum(folder):
    """Of text, the lengths are summed."""
    return microdata(folder).select(cs.numeric().sum(), cs.string().str.len_bytes().sum()).collect


def microdata_fit(folder):
    import polars_sae as sae

    return partial(sae.NestedError.fit, microdata(folder), y="y", x=covariates(folder), area="area")


def microdata_class(folder):
    import polars_sae as sae

    warnings.simplefilter("ignore", sae.SaeWarning)
    fit, means = microdata_fit(folder), population(folder)
    return lambda: fit().predict(means=means, size="size")


def microdata_bootstrap(folder):
    fit, means = microdata_fit(folder)(), population(folder)
    return partial(fit.predict, means=means, size="size", mse="bootstrap", replicates=1000)


def microdata_to_file(folder):
    estimates = microdata_class(folder)
    return lambda: estimates().write_parquet(folder / "estimates.parquet")


def microdata_checks(folder, report):
    import polars_sae as sae

    data = microdata(folder)
    fit = sae.NestedError.fit(data, y="y", x=X, area="area")
    estimates = fit.predict(means=population(folder), size="size")
    if report:
        return partial(fit.report, folder / "report.html", data=data, estimates=estimates)
    return partial(fit.diagnose, data=data)


def candidates(_, method):
    """A million rows in 10,000 areas, and 50 covariates of which half matter."""
    import numpy as np
    import polars_sae as sae

    rng, rows = np.random.default_rng(1), 1_000_000
    area, x = rng.integers(0, 10_000, rows), {f"x{j}": rng.normal(size=rows) for j in range(50)}
    y = sum([*x.values()][::2]) / 10 + rng.normal(size=10_000)[area] / 2 + rng.normal(size=rows)
    data, options = (
        pl.DataFrame(x | {"y": y, "area": area}),
        {"y": "y", "x": list(x), "area": "area"},
    )
    if method == "fit":
        return partial(sae.NestedError.fit, data, **options)
    return partial(sae.select_covariates, data, **options, method=method)


def microdata_job(folder):
    from polars_sae._cli import main

    population(folder).write_parquet(folder / "means.parquet")
    (folder / "job.toml").write_text(f"""
        version = 1
        inputs = {{ sample = "microdata/*.parquet", means = "means.parquet" }}
        outputs = {{ "estimates.parquet" = "estimates" }}
        [steps]
        fit = {{ call = "NestedError.fit", data = "sample", y = "y", x = {X}, area = "area" }}
        estimates = {{ call = "fit.predict", means = "means", size = "size" }}
    """)
    return lambda: main(["run", str(folder / "job.toml")]) and sys.exit(1)


def microdata_expression(folder):
    import polars_sae as sae

    return (
        microdata(folder)
        .pipe(sae.area_moments, y="y", x=X, area="area")
        .join(population(folder).lazy(), on="area", how="right")
        .select("area", sae.nested_error("moments", means=X, size="size"))
        .collect
    )


def areas(folder, count):
    return pl.scan_parquet(folder / "areas.parquet").head(count).collect()


def areas_class(folder, count):
    import polars_sae as sae

    data = areas(folder, count)
    options = {"y": "y", "variance": "variance", "x": X[:5], "area": "area"}
    return lambda: sae.FayHerriot.fit(data, **options).predict()


def areas_peer(folder, count):
    from svy_sae.models import AreaLevel

    data = areas(folder, count)
    return lambda: AreaLevel(data).fh("y", x=X[:5], area="area", variance="variance")


def areas_expression(folder, groups):
    import polars_sae as sae

    data = areas(folder, 100_000).with_columns(group=pl.col("area") % groups)
    eblup = sae.fay_herriot("y", variance="variance", x=X[:5])
    return lambda: data.select(eblup.over("group") if groups > 1 else eblup)


def design_mean(folder):
    mean = (pl.col("y") * pl.col("weight")).sum() / pl.sum("weight")
    return pl.scan_parquet(folder / "design.parquet").group_by("domain").agg(mean).collect


def design_survey(folder):
    import polars_sae as sae

    data = pl.scan_parquet(folder / "design.parquet")
    design = {"weight": "weight", "strata": "stratum", "cluster": "cluster"}
    return lambda: sae.Survey(data, **design).mean("y", by="domain")


def poverty_inputs(folder):
    survey = pl.read_parquet(folder / "survey.parquet")
    return survey, pl.scan_parquet(folder / "census.parquet"), 0.6 * survey["income"].median()


def poverty_job(folder, transform="log", replicates=0, **options):
    import polars_sae as sae

    options |= {"replicates": replicates} if replicates else {"mse": None}

    def work():
        survey, census, line = poverty_inputs(folder)
        fit = sae.NestedError.fit(survey, y="income", x=X, area="area", transform=transform)
        return fit.indicators(census=census, poverty_line=line, **options)

    return work


def poverty_measures(folder, replicates):
    return poverty_job(folder, replicates=replicates)


def poverty_box_cox(folder, replicates):
    return poverty_job(folder, "box_cox", replicates)


def poverty_gini(folder):
    return poverty_job(folder, indicators="gini", simulations=50)


def poverty_peer(folder, simulations, gini):
    from svy_sae.core.enumerations import Indicator
    from svy_sae.models import UnitLevel

    names = ["MEAN", "POVERTY_HEADCOUNT", "POVERTY_GAP", "POVERTY_SEVERITY"]
    options = {"x": X, "area": "area", "transformation": "log", "n_mc": simulations, "n_reps": 0}
    options["indicators"] = [Indicator[name] for name in (["GINI"] if gini else names)]

    def work():
        survey, census, line = poverty_inputs(folder)
        return UnitLevel(survey).ebp("income", pop_data=census.collect(), threshold=line, **options)

    return work


def lattice_inputs(folder):
    return (pl.read_parquet(folder / f"{name}.parquet") for name in ["lattice", "neighbors"])


def lattice_class(folder):
    import polars_sae as sae

    data, neighbors = lattice_inputs(folder)
    options = {"y": "y", "variance": "variance", "x": X[:5], "area": "area"}
    return lambda: sae.SpatialFayHerriot.fit(data, neighbors=neighbors, **options).predict()


def lattice_dense(folder):
    from dense_spatial import fit_with_mse

    data, neighbors = lattice_inputs(folder)
    x = data.select(pl.lit(1.0), *X[:5]).to_numpy()
    return lambda: fit_with_mse(*data["y", "variance"].to_numpy().T, x, *neighbors.to_numpy().T)


def panel(folder, count):
    """Six periods, with an area effect and time effects added to the rows of `areas`."""
    import polars_sae as sae

    number = pl.col("area")
    wave = (number // 6 * 1.7).sin() + (number * 0.9).sin()
    data = areas(folder, 6 * count).with_columns(pl.col("y") + wave, area=number // 6, t=number % 6)
    options = {"y": "y", "variance": "variance", "x": X[:5], "area": "area", "time": "t"}
    return lambda: sae.RaoYu.fit(data, **options).predict()


def replicates(folder, count):
    """With no replicates, the fit alone."""
    import polars_sae as sae

    data = areas(folder, 10_000)
    fit = partial(sae.FayHerriot.fit, data, y="y", variance="variance", x=X[:5], area="area")
    return partial(fit().predict, mse="bootstrap", replicates=count) if count else fit


def timed(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


if __name__ == "__main__":
    job, folder, *numbers = sys.argv[1:]
    work = globals()[job](Path(folder), *(int(n) if n.isdigit() else n for n in numbers))
    for _ in sys.stdin:
        with contextlib.redirect_stdout(io.StringIO()):
            seconds = timed(work)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        print(seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024), flush=True)
