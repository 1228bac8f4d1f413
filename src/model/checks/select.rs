//! The choice of covariates, from columns to a frame.

use bon::Builder;
use polars::prelude::{Column, DataFrame};
use serde::{Deserialize, Serialize};

use crate::diagnostics::Reduced;
use crate::diagnostics::selection::{Candidate, Criterion, SelectionMethod, select};
use crate::error::{Error, Result, Warning, counted};
use crate::frame::keys::Keyed;
use crate::frame::layout::Terms;
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless, require_area};
use crate::frame::results::with_floats;
use crate::frame::screen::Screen;
use crate::frame::source::{Projection, Source};
use crate::frame::table::{Table, absent};
use crate::host::Host;
use crate::model::areas::{DirectColumns, UnusableVariance};
use crate::model::moments::MomentsOptions;
use crate::model::nested_error::SampleMoments;
use crate::model::predict::{DEFAULT_REPLICATES, check_replicates};
use crate::moments::Products;
use crate::numeric::random::Seed;
use crate::unit::nested_error::reduced;

/// The search holds some tens of matrices of terms by terms, and takes time with their cube.
const MOST_TERMS: usize = 400;

/// The columns to choose among, for a nested-error model or, with `variance`, a Fay-Herriot one.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SelectOptions {
    /// The response, or the direct estimates.
    #[builder(into)]
    pub y: Input,
    /// The candidates. The levels of a text column come and go together.
    #[builder(with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    pub x: Vec<Input>,
    /// The key columns.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// The sampling variances, if the rows are areas.
    #[builder(into)]
    pub variance: Option<Input>,
    /// Those of `x` that every model must have.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    pub keep: Vec<Input>,
    /// How they are searched.
    #[builder(default)]
    pub method: SelectionMethod,
    /// What a model pays for each term.
    #[builder(default)]
    pub criterion: Criterion,
    /// Of the fence's bootstrap, 200 unless given.
    #[builder(default = DEFAULT_REPLICATES)]
    pub replicates: usize,
    /// Of its random numbers.
    #[builder(default)]
    pub seed: u64,
    /// What happens where `variance` is zero or null and `y` is not null.
    #[builder(default)]
    pub unusable_variance: UnusableVariance,
    /// What happens to rows that lack any of these columns.
    #[builder(default)]
    pub nulls: Nulls,
}

impl Options for SelectOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, x, area, variance, .. } = self;
        [y].into_iter().chain(x).chain(area).chain(variance).collect()
    }

    fn check(&self) -> Result<()> {
        require_area(&self.area)?;
        if let Some(kept) = self.keep.iter().find(|kept| !self.x.contains(kept)) {
            return Err(absent(
                &kept.name,
                "`x`",
                &self.x.iter().map(|x| &x.name).collect::<Vec<_>>(),
            ));
        } else if self.x.is_empty() || self.x.contains(&self.y) {
            return Err(Error::option("x", "must name the candidates, of which `y` is not one"));
        } else if self.unusable_variance == UnusableVariance::Exact {
            return Err(Error::option("unusable_variance", "cannot be \"exact\" in a selection"));
        }
        let policy = [("unusable_variance", self.unusable_variance != UnusableVariance::default())];
        refuse_unless(self.variance.is_some(), &policy, "without `variance`")?;
        let fence = self.method == SelectionMethod::Fence;
        refuse_unless(fence, &[("seed", self.seed != 0)], "without a bootstrap")?;
        check_replicates(fence, self.replicates)
    }
}

/// Chooses covariates in one pass over the rows.
///
/// There is a row for each `covariate`, with whether it is `selected`, and the `change` in the criterion
/// if that alone were reversed. That is null for one that is collinear with the selected ones.
#[cfg(feature = "lazy")]
pub fn select_covariates(
    data: polars::prelude::LazyFrame,
    options: &SelectOptions,
) -> Result<DataFrame> {
    options.clone().apply(&data, &crate::frame::lazy::Program)
}

impl SelectOptions {
    pub(crate) fn apply(mut self, source: &dyn Source, host: &dyn Host) -> Result<DataFrame> {
        self.check()?;
        let (data, terms, dropped) = self.reduce(source)?;
        if dropped > 0 {
            host.warn(&Warning::DroppedRows { count: dropped, from: "with nulls from the data" })?;
        }
        let (mut candidates, mut first) = (Vec::new(), 1);
        for (coding, input) in terms.coded.0.iter().zip(&self.x) {
            let end = first + coding.levels.as_ref().map_or(1, Vec::len);
            let terms = std::mem::replace(&mut first, end)..end;
            candidates.push(Candidate { terms, kept: self.keep.contains(input) });
        }
        let (search, replicates) =
            ((self.method, self.criterion), (self.replicates, Seed::new(self.seed)));
        let verdicts = select(&data, &candidates, search, replicates, host)?.map_err(|kept| {
            let name = &self.x[kept].name;
            Error::Model(format!(
                "`{name}` cannot be kept: it is constant, collinear or one too many"
            ))
        })?;
        let (selected, changes): (Vec<_>, _) = verdicts.into_iter().unzip();
        let names: Vec<_> = self.x.iter().map(|x| x.name.as_str()).collect();
        let labels =
            vec![Column::new("covariate".into(), names), Column::new("selected".into(), selected)];
        with_floats(labels, [("change", changes)])
    }

    /// With the number of rows that are dropped.
    fn reduce(&mut self, source: &dyn Source) -> Result<(Reduced, Terms, u64)> {
        let Self { y, x, area, variance, nulls, unusable_variance, .. } = self.clone();
        let Some(variance) = variance else {
            let plan = MomentsOptions { y, x, area, variance_scale: None, nulls }
                .into_plan(Products::Pooled);
            let sample = SampleMoments::of(plan.stream(source, "the data")?, self.x.len())?;
            let terms = Terms::new(sample.covariates)?;
            check_size(&terms, sample.moments.areas().filter(|area| area.tally.count > 0).count())?;
            return Ok((reduced(&sample.moments, &terms.names), terms, sample.rows_dropped));
        };
        let frame = Projection::new(source, "the data", self.inputs())?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(&area)?, table.height)?;
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, nulls);
        let columns = DirectColumns::read(&table, (&y, &variance), &x, None, &mut screen)?;
        let rows = keyed.sorted(&screen.finish()?);
        let direct = columns.select(&keyed, &rows, unusable_variance)?;
        check_size(&direct.terms, direct.areas.sampling_variance.iter().flatten().count())?;
        Ok((direct.areas.reduced(&direct.terms.names), direct.terms, rows.left_out()))
    }
}

fn check_size(terms: &Terms, areas: usize) -> Result<()> {
    if terms.names.len() > MOST_TERMS {
        let problem =
            format!("has {} terms, and a selection may have {MOST_TERMS}", terms.names.len());
        Err(Error::option("x", problem))
    } else if areas < 3 {
        let areas = counted(areas as u64, "sampled area");
        Err(Error::Model(format!("too few areas: {areas} cannot tell models apart")))
    } else {
        Ok(())
    }
}
