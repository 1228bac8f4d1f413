//! The Fay-Herriot model, from a frame of areas to a frame of estimates.

use std::fmt::{self, Display};

use bon::Builder;
use polars::prelude::{Column, DataFrame};
use serde::{Deserialize, Serialize};

use super::areas::{UnusableVariance, covariates, read_direct, usable_variances};
use super::fit::{Counts, FitSummary};
use super::predict::PredictOptions;
use crate::area::Areas;
use crate::area::fay_herriot::{FayHerriotMethod, Model};
use crate::error::Result;
use crate::frame::keys::Keyed;
use crate::frame::layout::{Reader, Terms};
use crate::frame::options::{Input, Nulls, Options, inputs, require_area};
use crate::frame::results::Results;
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::Host;

/// The columns and the method of a Fay-Herriot model.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FayHerriotOptions {
    /// The direct estimates. A null marks an unsampled area.
    #[builder(into)]
    pub y: Input,
    /// Their sampling variances.
    #[builder(into)]
    pub variance: Input,
    /// The covariates. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The key columns. An expression can do without, and then names rows in its errors.
    #[builder(default, with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    #[serde(default)]
    pub area: Vec<Input>,
    /// The numbers of sampled units, which are only copied to the result.
    #[builder(into)]
    pub n: Option<Input>,
    /// How the area variance is estimated.
    #[builder(default)]
    #[serde(default)]
    pub method: FayHerriotMethod,
    /// What happens where `variance` is zero or null and `y` is not null.
    #[builder(default)]
    #[serde(default)]
    pub unusable_variance: UnusableVariance,
    /// What happens to rows that lack a key or a covariate, or whose `y` is NaN.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for FayHerriotOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, variance, x, area, n, .. } = self;
        [y, variance].into_iter().chain(x).chain(area).chain(n).collect()
    }
}

/// A fitted Fay-Herriot model.
#[derive(Clone, Debug)]
pub struct FayHerriot {
    options: FayHerriotOptions,
    summary: FitSummary,
    keys: Vec<Column>,
    fit: TableFit,
}

impl FayHerriot {
    /// Fits the model to a frame with one row for each area, sampled or not.
    #[cfg(feature = "lazy")]
    pub fn fit(data: polars::prelude::LazyFrame, options: &FayHerriotOptions) -> Result<Self> {
        Self::fit_source(&data, options.clone(), &crate::frame::lazy::Program)
    }

    pub(crate) fn fit_source(
        source: &dyn Source,
        mut options: FayHerriotOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        require_area(&options.area)?;
        let frame = Projection::new(source, "the data", options.inputs())?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(&options.area)?, table.height)?;
        let fit = TableFit::new(&table, &keyed, |rows| keyed.sorted(&rows), &options, host)?;
        let method = match options.method {
            FayHerriotMethod::Reml => "REML",
            FayHerriotMethod::Ml => "maximum likelihood",
            FayHerriotMethod::FayHerriot => "the moment method of Fay and Herriot",
            FayHerriotMethod::PrasadRao => "the moment method of Prasad and Rao",
        };
        let title = format!("Fay-Herriot model of {}, fitted by {method}", options.y.name);
        let counts = Counts {
            rows_used: fit.sampled_areas,
            rows_dropped: fit.rows.left_out(),
            sampled_areas: fit.sampled_areas,
        };
        let summary = FitSummary::new(title, &fit.model.fitted, &fit.terms.names, counts, host)?;
        Ok(Self { keys: keyed.to_columns(&fit.rows)?, options, summary, fit })
    }

    /// The EBLUP of every area in the data, sorted by key.
    pub fn predict(&self, options: &PredictOptions) -> Result<DataFrame> {
        self.fit.results(options)?.into_frame(self.keys.clone(), options.level)
    }

    /// The coefficients, the area variance and the record of the fit.
    pub fn summary(&self) -> &FitSummary {
        &self.summary
    }

    /// The options that it was fitted with.
    pub fn options(&self) -> &FayHerriotOptions {
        &self.options
    }
}

impl Display for FayHerriot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.summary.fmt(f)
    }
}

/// The model of some rows of a table.
#[derive(Clone, Debug)]
pub(crate) struct TableFit {
    pub model: Model,
    pub rows: Selection,
    terms: Terms,
    n: Vec<f64>,
    sampled_areas: u64,
}

impl TableFit {
    /// `arrange` may reorder the rows that pass the screen.
    pub fn new(
        table: &Table,
        keyed: &Keyed,
        arrange: impl FnOnce(Selection) -> Selection,
        options: &FayHerriotOptions,
        host: &dyn Host,
    ) -> Result<Self> {
        keyed.check_unique()?;
        let mut screen = Screen::new(keyed, options.nulls);
        let (y, variance) = (table.one(&options.y)?, table.one(&options.variance)?);
        let direct = read_direct(y, &mut screen)?;
        let variances = screen.read_with_gaps(variance, Rule::NotNegative, |_| true)?;
        let n = match table.optional(options.n.as_ref())? {
            Some(n) => screen.read_with_gaps(n, Rule::Count, |_| true)?,
            None => vec![f64::NAN; table.height],
        };
        let readers = Reader::covariates(&table.many(&options.x)?, &mut screen)?;
        let rows = arrange(screen.finish()?);

        let sampling_variance = usable_variances(
            &direct,
            (variance.name, &variances),
            (keyed, &rows),
            options.unusable_variance,
        )?;
        let sampled_areas = sampling_variance.iter().flatten().count() as u64;
        let (terms, covariates) = covariates(&readers, &rows, &sampling_variance)?;
        let areas = Areas { covariates, direct: rows.gather(direct), sampling_variance };
        let model = Model::fit(areas, &terms.names, options.method, host)?;
        Ok(Self { model, n: rows.gather(n), rows, terms, sampled_areas })
    }

    /// A result for each of the selected rows.
    pub fn results(&self, options: &PredictOptions) -> Result<Results> {
        options.check_area_level()?;
        Ok(options.results(self.model.predict()?, self.n.clone()))
    }
}
