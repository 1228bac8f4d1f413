//! The models of counts: Poisson-gamma and beta-binomial.

use std::sync::Arc;

use super::{AreaOptions, Made, Rows};
use crate::area::Areas;
use crate::area::counts::{Model, Specification};
use crate::error::Result;
use crate::frame::keys::Keyed;
use crate::frame::layout::{Reader, Terms};
use crate::frame::options::{Input, Nulls, Options};
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::Source;
use crate::frame::table::Table;
use crate::host::Host;
use crate::mixed::Outcome;
use crate::model::areas::covariates;
use crate::model::population::refuse_rows;
use crate::resample::Estimator;

/// Defines the options of a model whose counts are out of the column `$size`.
macro_rules! count_options {
    ($(#[$doc:meta])* $name:ident, $family:expr, $(#[$size_doc:meta])* $size:ident) => {
        crate::model::catalogue::model_options!($(#[$doc])* $name, "The counts. A null marks an area with no data.", {
            $(#[$size_doc])*
            #[builder(into)]
            pub $size: Input,
        });

        impl Options for $name {
            fn inputs(&mut self) -> Vec<&mut Input> {
                let Self { y, $size, x, area, .. } = self;
                [y, $size].into_iter().chain(x).chain(area).collect()
            }
        }

        impl AreaOptions for $name {
            fn fit(&self, table: &Table, _: Option<&dyn Source>, host: &dyn Host) -> Result<Made> {
                fit($family, table, [&self.y, &self.$size], [&self.x, &self.area], self.nulls, host)
            }
        }
    };
}

count_options!(
    /// The columns of a Poisson-gamma model.
    PoissonGammaOptions, Outcome::Poisson,
    /// The time at risk or, for relative risks, the expected counts.
    exposure
);

count_options!(
    /// The columns of a beta-binomial model.
    BetaBinomialOptions, Outcome::Binomial,
    /// The numbers that the counts are out of.
    trials
);

super::area_model!(
    /// A fitted model of Poisson counts, whose rates have a gamma distribution.
    PoissonGamma, PoissonGammaOptions,
    fit: "Fits the model by maximum likelihood, to a frame with one row for each area."
);

super::area_model!(
    /// A fitted model of binomial counts, whose proportions have a beta distribution.
    BetaBinomial, BetaBinomialOptions,
    fit: "Fits the model by maximum likelihood, to a frame with one row for each area."
);

/// The rows of a table of counts, sorted by key.
pub(crate) struct CountRows {
    pub keyed: Keyed,
    pub rows: Selection,
    /// Their direct estimates are the counts.
    pub areas: Areas,
    pub terms: Terms,
    pub sizes: Vec<f64>,
    pub n: Vec<f64>,
}

impl CountRows {
    pub fn read(
        family: Outcome,
        table: &Table,
        [y, size]: [&Input; 2],
        [x, area]: [&[Input]; 2],
        nulls: Nulls,
    ) -> Result<Self> {
        let (keyed, binomial) =
            (Keyed::new(&table.many(area)?, table.height)?, family == Outcome::Binomial);
        keyed.check_unique()?;
        let (mut screen, unsampled) = (Screen::new(&keyed, nulls), table.one(y)?.null_mask());
        let counts = screen.read_with_gaps(table.one(y)?, Rule::Count, |row| unsampled[row])?;
        let rule = if binomial { Rule::Count } else { Rule::NotNegative };
        let sizes = screen.read_with_gaps(table.one(size)?, rule, |row| unsampled[row])?;
        let readers = Reader::covariates(&table.many(x)?, &mut screen)?;
        let rows = keyed.sorted(&screen.finish()?);
        let too_many = |&row: &usize| counts[row] > sizes[row] && (binomial || sizes[row] == 0.0);
        let problem = format!("a count that its `{}` cannot have", size.name);
        refuse_rows(&y.name, &problem, &keyed, &rows.rows().filter(too_many).collect::<Vec<_>>())?;

        // A count out of nothing says nothing.
        let sizes = rows.gather(sizes);
        let counts = rows
            .rows()
            .zip(&sizes)
            .map(|(row, &size)| if size > 0.0 { counts[row] } else { f64::NAN });
        let mut areas = Areas::unweighted(vec![], counts.collect());
        let terms;
        (terms, areas.covariates) = covariates(&readers, &rows, &areas.sampling_variance)?;
        let n = if binomial { sizes.clone() } else { vec![f64::NAN; rows.len()] };
        Ok(Self { keyed, rows, areas, terms, sizes, n })
    }
}

fn fit(
    family: Outcome,
    table: &Table,
    [y, size]: [&Input; 2],
    [x, area]: [&[Input]; 2],
    nulls: Nulls,
    host: &dyn Host,
) -> Result<Made> {
    let CountRows { keyed, rows, areas, terms, sizes, n } =
        CountRows::read(family, table, [y, size], [x, area], nulls)?;
    let binomial = family == Outcome::Binomial;
    let model = Model::fit(
        areas,
        Arc::new(Specification { family, terms: terms.names.clone(), sizes }),
        host,
    )?;
    let (name, direct) = (if binomial { "Beta-binomial" } else { "Poisson-gamma" }, model.direct());
    Ok(Made {
        title: format!(
            "{name} model of {} over {}, fitted by maximum likelihood",
            y.name, size.name
        ),
        fitted: model.fitted.uncentred(),
        terms: terms.names,
        rows: Rows {
            estimator: Arc::new(model),
            keys: keyed.keys_of(&rows),
            area_columns: area.len(),
            n,
            direct,
        },
        rows_dropped: rows.left_out(),
    })
}
