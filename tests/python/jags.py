"""Each sampler's case, as our call and as a JAGS model. Run as a program, it adds JAGS's results.

That needs R with rjags. The tests need only the file that it writes.
"""

import json
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
from polars_sae import bayes
from support import ROOT, lattice, poke

RESULTS = ROOT / "tests" / "reference" / "jags" / "results.json"
DISTRICTS = (
    pl.read_csv(ROOT / "data" / "districts.csv")
    .drop_nulls(["direct", "cases"])
    .sort("district")
    .head(25)
)
DISTRICTS = poke(DISTRICTS, "direct", 22.0, [3]).with_columns(
    area=pl.int_range(25), df=4, k=(pl.col("rate") * pl.col("n")).round()
)
INCOMES = pl.read_csv(ROOT / "data" / "county_incomes.csv")
COUNTIES = pl.read_csv(ROOT / "data" / "county_means.csv").sort("county")
MISSED = pl.read_csv(ROOT / "data" / "undercoverage.csv").sort("province")
HOUSEHOLDS = pl.read_csv(ROOT / "data" / "households.csv").filter(pl.col("district") < 113)
#: Two parts, and an area with no neighbour.
NEIGHBORS = lattice(5).filter(
    (pl.col("area") < 10) == (pl.col("neighbor") < 10), pl.max_horizontal(pl.all()) < 24
)


def standard(values):
    return (values - values.mean()) / values.std(ddof=0)


def fay_herriot(effect="dnorm(0, tau)", error="dnorm(theta[i], 1 / v[i])", **options):
    model = f"""
        for (i in 1:m) {{ u[i] ~ {effect}; theta[i] <- b[1] + b[2] * x[i] + u[i]; y[i] ~ {error}
            psi[i] <- exp(l[i]); l[i] ~ dunif(-15, 10); s[i] ~ dgamma(2, 2 / psi[i]) }}
        b[1] ~ dnorm(0, 1e-8); b[2] ~ dnorm(0, 1e-8); sd ~ dnorm(0, 1 / 4) T(0,); tau <- 1 / sd^2
        variance <- sd^2"""
    d = DISTRICTS
    data = {
        "m": 25,
        "x": standard(d["x1"]),
        "y": d["direct"],
        "v": d["variance"],
        "s": d["variance"],
    }
    ours = {
        "y": "direct",
        "variance": "variance",
        "x": "x1",
        "area": "area",
        "prior": {"half_normal": 2},
    }
    return model, data, partial(bayes.FayHerriot.fit, d, **ours, **options), {}


LATENT = """b[1] ~ dnorm(centre, 1 / 25); b[2] ~ dnorm(0, 1 / 25)
    sd ~ dnorm(0, 1) T(0,); variance <- sd^2"""


def spatial_root():
    """A square root of the covariance matrix of the scaled intrinsic effects."""
    w = np.zeros((25, 25))
    w[tuple(NEIGHBORS.to_numpy().T)] = 1
    covariance = np.linalg.pinv(np.diag(w.sum(1)) - w, hermitian=True, rcond=1e-10)
    for part in (slice(0, 10), slice(10, 24)):
        covariance[part, part] /= np.exp(np.log(np.diag(covariance)[part]).mean())
    covariance[24, 24] = 1
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0))


def counts(binomial, spatial):
    link, law = ("logit", "dbin(theta[i], n[i])") if binomial else ("log", "dpois(theta[i] * n[i])")
    model = f"""
        for (i in 1:m) {{ z[i] ~ dnorm(0, 1); v[i] ~ dnorm(0, 1); y[i] ~ {law}
            {link}(theta[i]) <- b[1] + b[2] * x[i] +
                sd * (sqrt(rho) * s[i] + sqrt(1 - rho) * v[i]) }}
        s <- root %*% z; rho {"~ dunif(0, 1)" if spatial else "<- 0"}; {LATENT}"""
    d, (y, size) = DISTRICTS, ("k", "n") if binomial else ("cases", "exposure")
    mean = d[y].sum() / d[size].sum()
    data = {"m": 25, "x": standard(d["x1"]), "y": d[y], "n": d[size], "root": spatial_root()}
    fit = (
        partial(bayes.BinomialLogit.fit, trials=size)
        if binomial
        else partial(bayes.PoissonLognormal.fit, exposure=size)
    )
    fit = partial(fit, d, y=y, x="x1", area="area", neighbors=NEIGHBORS if spatial else None)
    return model, data | {"centre": np.log(mean / (1 - mean * binomial))}, fit, {}


def unmatched(link, prior="auto"):
    inverse = {"log": "exp(e[i])", "logit": "ilogit(e[i])", "log_share": "1 / (exp(-e[i]) - 1)"}[
        link
    ]
    priors = (
        LATENT
        if prior == "auto"
        else LATENT.replace("sd ~ dnorm(0, 1) T(0,)", "tau ~ dgamma(0.01, 0.01); sd <- tau^-0.5")
    )
    model = f"""
        for (i in 1:m) {{ e[i] ~ dnorm(b[1] + b[2] * x[i], 1 / variance)
            theta[i] <- base[i] * {inverse}; y[i] ~ dnorm(theta[i], 1 / v[i]) }}
        {priors}"""
    d, mean = MISSED, MISSED["missed"].sum() / MISSED["census_count"].sum()
    centre = np.log(mean / {"log": 1, "logit": 1 - mean, "log_share": 1 + mean}[link])
    data = {
        "m": 10,
        "x": standard(d["log_census_count"]),
        "y": d["missed"],
        "v": d["variance"],
        "base": d["census_count"],
        "centre": centre,
    }
    ours = {
        "y": "missed",
        "variance": "variance",
        "x": "log_census_count",
        "area": "province",
        "base": "census_count",
    }
    return model, data, partial(bayes.Unmatched.fit, d, **ours, link=link, prior=prior), {}


def logistic():
    """The census is a billion units with four rooms in each area."""
    model = f"""
        for (j in 1:n) {{ y[j] ~ dbern(ilogit(b[1] + b[2] * x[j] + u[area[j]])) }}
        for (i in 1:m) {{ u[i] ~ dnorm(0, 1 / variance)
            theta[i] <- ilogit(b[1] + b[2] * four + u[i]) }}
        {LATENT}"""
    d, mean = HOUSEHOLDS, HOUSEHOLDS["unemployed"].mean()
    data = {
        "n": d.height,
        "m": d["district"].n_unique(),
        "area": d["district"].rank("dense"),
        "y": d["unemployed"],
        "x": standard(d["rooms"]),
    }
    data |= {
        "centre": np.log(mean / (1 - mean)),
        "four": (4 - d["rooms"].mean()) / d["rooms"].std(ddof=0),
    }
    census = d.select(pl.col("district").unique(), rooms=4, count=1e9)
    return (
        model,
        data,
        partial(bayes.LogisticMixed.fit, d, y="unemployed", x="rooms", area="district"),
        {"census": census, "size": "count"},
    )


def multilevel(errors, prior):
    """The default priors are written for the standardised data that they are meant for."""
    d, counties, ours = INCOMES, COUNTIES, prior == "auto"
    if ours:
        scaled = [
            (pl.col(c) - d[c].mean()) / d[c].std(ddof=0) for c in ("rooms", "schooling", "income")
        ]
        d, counties = d.with_columns(scaled), counties.with_columns(scaled[:2])
    within = d.select(
        pl.col(c) - pl.mean(c).over("county") for c in ("rooms", "schooling", "income")
    ).to_numpy()
    s2 = np.linalg.lstsq(within[:, :2], within[:, 2])[1][0] / (d.height - 12)
    taus = {
        "equal": "t ~ dgamma(0.001, 0.001); for (i in 1:m) { tau[i] <- t }",
        "unequal": f"for (i in 1:m) {{ tau[i] ~ dgamma({f'1, {s2}' if ours else '1e-3, 1e-3'}) }}",
        "random": "for (i in 1:m) { tau[i] ~ dgamma(eta, lambda) } "
        + (
            f"eta ~ dlnorm(log(5), 1 / 2.25); r ~ dlnorm(log({s2}), 1 / 9); lambda <- eta * r"
            if ours
            else "eta ~ dunif(0, 1e4); lambda ~ dunif(0, 1e4)"
        ),
    }
    model = f"""
        for (j in 1:n) {{ y[j] ~ dnorm(inprod(x[j, ], beta[area[j], ]), tau[area[j]]) }}
        for (i in 1:m) {{ beta[i, 1:3] ~ dmnorm(mu[i, ], omega)
            theta[i] <- inprod(means[i, ], beta[i, ])
            mu[i, 1] <- g[1]; mu[i, 2] <- g[2] + g[3] * z[i]; mu[i, 3] <- g[4] + g[5] * z[i] }}
        for (k in 1:5) {{ g[k] ~ dnorm(0, 1e-4) }}
        omega ~ {"dscaled.wishart(ones, 2)" if ours else "dwish(R, 3)"}
        phi <- inverse(omega); variance <- phi[1, 1]
        {taus[errors]}"""
    x, means = (each.select(pl.lit(1), "rooms", "schooling").to_numpy() for each in (d, counties))
    data = {
        "n": d.height,
        "m": 10,
        "area": d["county"],
        "y": d["income"],
        "x": x,
        "means": means,
        "z": counties["cars"],
    }
    data |= {"R": np.eye(3) * 0.999 + 0.001, "ones": np.ones(3)}
    options = {
        "y": "income",
        "x": ["rooms", "schooling"],
        "area": "county",
        "area_x": {"rooms": "cars", "schooling": "cars"},
    }
    return (
        model,
        data,
        partial(bayes.Multilevel.fit, d, **options, error_variance=errors, prior=prior),
        {"means": counties},
    )


CASES = {
    "you_chapman": partial(fay_herriot, error="dnorm(theta[i], 1 / psi[i])", variance_df="df"),
    "t_effects": partial(fay_herriot, effect="dt(0, tau * 2, 4)", t_effects=4),
    "t_errors": partial(fay_herriot, error="dt(theta[i], 2 / v[i], 4)", t_errors=4),
    "t_errors, you_chapman": partial(
        fay_herriot, error="dt(theta[i], 2 / psi[i], 4)", t_errors=4, variance_df="df"
    ),
    **{f"counts, binomial {b}, spatial {s}": partial(counts, b, s) for b in (0, 1) for s in (0, 1)},
    **{f"unmatched, {link}": partial(unmatched, link) for link in ("log", "logit", "log_share")},
    "logistic": logistic,
    **{
        f"multilevel, {errors}": partial(multilevel, errors, "auto")
        for errors in ("equal", "unequal", "random")
    },
}

PROGRAM = """
    suppressMessages(library(rjags)); load.module("glm", quiet = TRUE); source("data.R")
    start <- function(k) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = k)
    seconds <- system.time({{
        model <- suppressWarnings(jags.model("model.bug", data, lapply(1:4, start), 4, 1000, TRUE))
        draws <- coda.samples(model, c("theta", "variance"), {draws}, progress.bar = "none")
    }})[["elapsed"]]
    write.csv(cbind(as.matrix(draws), seconds), "draws.csv", row.names = FALSE)
"""


def run(model, data, draws):
    """The draws of four chains, one after another, with the `seconds` that they took."""

    def literal(value):
        array = np.asarray(value, float)
        values = f"c({', '.join(map(repr, array.ravel('F').tolist()))})"
        return f"matrix({values}, {len(array)})" if array.ndim == 2 else values

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.bug").write_text(f"model {{ {model} }}")
        items = ",\n".join(f"{name} = {literal(value)}" for name, value in data.items())
        Path(folder, "data.R").write_text(f"data <- list({items})")
        Path(folder, "run.R").write_text(PROGRAM.format(draws=draws))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True)
        return pl.read_csv(Path(folder, "draws.csv"), infer_schema_length=None)


if __name__ == "__main__":
    import arviz

    RESULTS.parent.mkdir(exist_ok=True)
    found = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}
    for name in (name for name in reversed(CASES) if name not in found):
        draws = run(*CASES[name]()[:2], 8_000).drop("seconds")
        errors = [float(arviz.mcse(column.to_numpy().reshape(4, -1)).squeeze()) for column in draws]
        found[name] = {
            "mean": draws.mean().row(0),
            "variance": draws.var().row(0),
            "mc_error": errors,
        }
        lines = (f"{json.dumps(name)}: {json.dumps(figures)}" for name, figures in found.items())
        RESULTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
