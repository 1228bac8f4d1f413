//! `Survey`, on cases of `tests/reference`.

use polars::prelude::*;
use polars_sae::*;

use crate::reference::check;
use crate::{assert_close, floats, scan};

fn stratified() -> Survey {
    let design = SurveyOptions::builder().weight("pw").strata(["stype"]).fpc(["fpc"]).build();
    Survey::new(scan("schools_stratified.csv"), &design).unwrap()
}

#[test]
fn direct_estimates() {
    let (survey, of) = (stratified(), |y, by| DirectOptions::builder().y([y]).by([by]));
    check("direct_mean_stratified", &survey.mean(&of("api00", "county").build()).unwrap(), None);
    check("direct_total_stratified", &survey.total(&of("tested", "county").build()).unwrap(), None);
    let ratio = of("tested", "stype").denominator("enrolled").build();
    check("direct_ratio", &survey.ratio(&ratio).unwrap(), None);
    check(
        "direct_quantile",
        &survey.quantile(&of("api00", "stype").q([0.41]).build()).unwrap(),
        None,
    );
    assert!(survey.mean(&ratio).unwrap_err().to_string().contains("does not apply"));

    let shares = survey.proportion(&DirectOptions::builder().y(["stype"]).build()).unwrap();
    assert_close(&floats(&shares, "estimate"), &[4421.0, 755.0, 1018.0].map(|n| n / 6194.0), 1e-6);
}

#[test]
fn replicates() {
    let design = SurveyOptions::builder()
        .weight("pw")
        .replicates((1..=15).map(|r| format!("rep{r:02}")))
        .replicate_method(ReplicateMethod::Jk1)
        .build();
    let survey = Survey::new(scan("schools_replicates.csv"), &design).unwrap();
    let means = survey.mean(&DirectOptions::builder().y(["api00"]).by(["stype"]).build());
    check("direct_replicates", &means.unwrap(), None);
}

#[test]
fn calibration() {
    let design = SurveyOptions::builder().weight("pw").cluster(["district"]).fpc(["fpc"]).build();
    let totals =
        df!("stype[E]" => [4421], "stype[H]" => [755], "stype[M]" => [1018], "api99" => [3914069]);
    let options = CalibrateOptions::builder().method(CalibrationMethod::Logit).bounds((0.25, 4.0));
    let survey = Survey::new(scan("schools_clustered.csv"), &design).unwrap();
    let survey = survey.calibrate(totals.unwrap().lazy(), &options.build()).unwrap();

    let means = survey.mean(&DirectOptions::builder().y(["api00"]).by(["stype"]).build());
    check("calibration_logit", &means.unwrap(), None);
    assert_close(
        &[floats(&survey.weights(["school"]).unwrap(), "weight").iter().sum()],
        &[6194.0],
        1e-12,
    );
}

#[test]
fn synthetic_and_greg() {
    let options = AssistedOptions::builder().y("api00").x(["meals", "ell"]).by(["county"]).build();
    let census = Population::Census(scan("schools.csv"));
    let synthetic = stratified().synthetic(census, &options, &PredictOptions::default());
    check("synthetic_regression", &synthetic.unwrap(), None);

    let means = Population::Means(scan("county_school_means.csv"));
    let greg = stratified().greg(means, &options, &PredictOptions::builder().size("size").build());
    check("survey_regression", &greg.unwrap(), None);
}
