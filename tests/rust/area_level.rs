//! The area-level family, and the uncertainty that all models share.

use polars::prelude::*;
use polars_sae::*;

use crate::reference::check;
use crate::{assert_close, floats, scan};

fn fay_herriot() -> FayHerriot {
    let options = FayHerriotOptions::builder().y("direct").variance("variance").area(["district"]);
    let options = options.x(["x1", "x2", "zone"]).build();
    FayHerriot::fit(scan("districts.csv"), &options).unwrap()
}

fn with(mse: Mse) -> PredictOptions {
    PredictOptions::builder().mse(mse).build()
}

#[test]
fn variants_of_fay_herriot() {
    let fit = fay_herriot();
    check("fay_herriot_jackknife", &fit.predict(&with(Mse::Jackknife)).unwrap(), None);
    check("fay_herriot_area_specific", &fit.predict(&with(Mse::AreaSpecific)).unwrap(), None);

    let options = || FayHerriotOptions::builder().area(["district"]);
    let arcsine =
        options().y("rate").effective_n("n").x(["x1"]).transform(FayHerriotTransform::Arcsine);
    let measured = options().y("direct").variance("variance").x(["x1_measured", "x2"]);
    for (case, options) in [
        ("fay_herriot_arcsine", arcsine.build()),
        ("fay_herriot_measurement_error", measured.x_mse([("x1_measured", "x1_mse")]).build()),
    ] {
        let fit = FayHerriot::fit(scan("districts.csv"), &options).unwrap();
        check(case, &fit.predict(&PredictOptions::default()).unwrap(), Some(fit.summary()));
    }
}

#[test]
fn correlated_models() {
    let options = SpatialFayHerriotOptions::builder().y("direct_spatial").variance("variance");
    let options = options.x(["x1", "x2", "zone"]).area(["district"]).method(LikelihoodMethod::Ml);
    let (data, neighbors) = (scan("districts.csv"), scan("district_neighbors.csv"));
    let fit = SpatialFayHerriot::fit(data.clone(), neighbors, &options.build()).unwrap();
    check("spatial_ml", &fit.predict(&with(Mse::Auto)).unwrap(), Some(fit.summary()));

    let options = RaoYuOptions::builder().y("direct").variance("variance").x(["x1"]);
    let options = options.area(["province"]).time("year").build();
    for (case, fit) in [
        ("rao_yu", RaoYu::fit(scan("panel.csv"), &options)),
        (
            "spatio_temporal",
            RaoYu::fit_with_neighbors(scan("panel.csv"), scan("panel_neighbors.csv"), &options),
        ),
    ] {
        let fit = fit.unwrap();
        check(case, &fit.predict(&with(Mse::Auto)).unwrap(), Some(fit.summary()));
    }

    let options = MultivariateFayHerriotOptions::builder().y(["direct_a", "direct_b"]).x(["x1"]);
    let options = options.variance(["var_a", "var_b"]).covariance(["cov_ab"]).area(["district"]);
    let fit = MultivariateFayHerriot::fit(data, &options.build()).unwrap();
    check("multivariate_fay_herriot", &fit.predict(&with(Mse::Auto)).unwrap(), None);
}

#[test]
fn models_of_counts() {
    let options = PoissonGammaOptions::builder().y("cases").exposure("exposure").x(["x2"]);
    let fit =
        PoissonGamma::fit(scan("districts.csv"), &options.area(["district"]).build()).unwrap();
    check("poisson_gamma", &fit.predict(&with(Mse::Auto)).unwrap(), Some(fit.summary()));

    // Out of very many trials, a beta-binomial count is a Poisson-gamma one.
    let data = scan("districts.csv")
        .with_column((col("exposure") * lit(1e6)).cast(DataType::Int64).alias("trials"));
    let options = BetaBinomialOptions::builder().y("cases").trials("trials").area(["district"]);
    let shares =
        BetaBinomial::fit(data.clone(), &options.build()).unwrap().predict(&with(Mse::None));
    let options = PoissonGammaOptions::builder().y("cases").exposure("trials").area(["district"]);
    let rates = PoissonGamma::fit(data, &options.build()).unwrap().predict(&with(Mse::None));
    let [shares, rates] = [shares, rates].map(|result| {
        floats(&result.unwrap(), "estimate").iter().map(|p| p * 1e6).collect::<Vec<_>>()
    });
    assert_close(&shares, &rates, 1e-4);
}

#[test]
fn benchmarked_groups_meet_their_direct_estimates() {
    let options = PredictOptions::builder()
        .areas(scan("districts.csv").collect().unwrap())
        .size("population")
        .by(["region"])
        .benchmark([BenchmarkConstraint::direct(["region"]), BenchmarkConstraint::direct(["zone"])])
        .mse(Mse::DoubleBootstrap)
        .interval(Interval::Bootstrap)
        .build();
    let got = fay_herriot().predict(&options).unwrap();
    let mean = (col("direct") * col("population")).sum() / col("population").sum();
    let direct =
        scan("districts.csv").group_by(["region"]).agg([mean]).sort(["region"], Default::default());
    assert_close(&floats(&got, "estimate"), &floats(&direct.collect().unwrap(), "direct"), 1e-10);
}

#[test]
fn a_gal_file_gives_a_frame() {
    let path = format!("{}/w.gal", env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(&path, "2\na 1\nb\nb 1\na\n").unwrap();
    assert_eq!(
        polars_sae::neighbors(path).unwrap(),
        df!("area" => ["a", "b"], "neighbor" => ["b", "a"]).unwrap()
    );
}
