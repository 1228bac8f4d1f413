//! The mean test score of every county in California, from a sample of 200 schools.
//!
//! This is the job of `polars-sae demo`, as one lazy query made of expressions.

use std::error::Error;
use std::fs::{self, File};

use polars::prelude::*;
use polars_sae::expr::{self, NestedErrorExprOptions};
use polars_sae::{
    BenchmarkOptions, DirectOptions, MomentsOptions, PredictOptions, Survey, SurveyOptions,
    area_moments,
};

const OUTPUT: &str = "build/county_scores_rust.parquet";

fn scan(name: &str) -> PolarsResult<LazyFrame> {
    let path = format!("{}/data/{name}", env!("CARGO_MANIFEST_DIR"));
    LazyCsvReader::new(path.as_str().into()).finish()
}

fn main() -> Result<(), Box<dyn Error>> {
    let (sample, schools) = (scan("schools_stratified.csv")?, scan("schools.csv")?);

    // One row for each county: what its sample says, and what is known of all its schools.
    let columns =
        MomentsOptions::builder().y("api00").x(["meals", "ell", "stype"]).area(["county"]).build();
    let moments = area_moments(sample.clone(), &columns)?;
    let share = |level: &str| col("stype").eq(lit(level)).mean().alias(format!("stype[{level}]"));
    let counties = schools.clone().group_by(["county"]).agg([
        len().alias("size"),
        col("meals").mean(),
        col("ell").mean(),
        share("H"),
        share("M"),
    ]);

    let eblup = expr::nested_error(
        &NestedErrorExprOptions::builder()
            .moments("moments")
            .means(["meals", "ell", "stype[H]", "stype[M]"])
            .build(),
        &PredictOptions::builder().size("size").build(),
    );

    // The sample is large enough for the state's mean, and the counties are made to agree with that.
    let design = SurveyOptions::builder().weight("pw").strata(["stype"]).fpc(["fpc"]).build();
    let state =
        Survey::new(sample, &design)?.mean(&DirectOptions::builder().y(["api00"]).build())?;
    let state: f64 = state["estimate"].get(0)?.try_extract()?;
    let published = expr::benchmark(
        &BenchmarkOptions::builder().estimate("estimate").target(lit(state)).weight("size").build(),
    );

    let mut estimates = counties
        .left_join(moments, "county", "county")
        .select([col("county"), col("size"), eblup])
        .unnest(cols(["nested_error"]), None)
        .with_column(published.alias("published"))
        .sort(["county"], SortMultipleOptions::default())
        .collect()?;
    fs::create_dir_all("build")?;
    ParquetWriter::new(File::create(OUTPUT)?).finish(&mut estimates)?;

    let truth = schools.group_by(["county"]).agg([col("api00").mean().alias("truth")]);
    let comparison = estimates.lazy().left_join(truth, "county", "county").select([
        col("county"),
        col("n"),
        col("truth"),
        col("direct").alias("sample_mean"),
        (col("direct") - col("truth")).alias("sample_error"),
        col("published").alias("estimate"),
        (col("published") - col("truth")).alias("estimate_error"),
    ]);
    println!("{}", comparison.collect()?);
    println!("Benchmarked to the state's mean of {state:.1}, and written to {OUTPUT}");
    Ok(())
}
