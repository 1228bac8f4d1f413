//! The Bayesian models of a frame with a row for each area.

use faer::Mat;
use polars::prelude::DataFrame;

use super::{Core, Level, bayes_model, bayes_options, require_proper};
use crate::area::Areas;
use crate::error::{Error, Result};
use crate::frame::keys::{Keyed, Keys};
use crate::frame::options::{Input, Nulls, refuse_unless};
use crate::frame::recorded::Recorded;
use crate::frame::screen::{Rule, Screen};
use crate::frame::source::{Projection, Source};
use crate::frame::table::Table;
use crate::host::{Host, Silent};
use crate::mixed::Outcome;
use crate::model::area_level::counts::CountRows;
use crate::model::area_level::neighbors::read_links;
use crate::model::areas::{DirectColumns, UnusableVariance};
use crate::model::fit::{Counts, FitSummary};
use crate::model::saved::Data;
use crate::model::unit_rows::Placed;
use crate::posterior::exact::Exact;
use crate::posterior::fay_herriot::{Departures, Gibbs};
use crate::posterior::latent::{Latent, Law, Link, Rows};
use crate::posterior::prior::Prior;
use crate::unit::clustered::{Cells, Clustered};

bayes_options!(
    /// The columns and the priors of a Bayesian Fay-Herriot model.
    FayHerriotOptions, "The direct estimates. A null marks an unsampled area.", {
    /// Their sampling variances.
    #[builder(into)]
    pub variance: Input,
    /// The degrees of freedom of those, if they are estimates (You and Chapman).
    #[builder(into)]
    pub variance_df: Option<Input>,
    /// The degrees of freedom of t-distributed effects, above 2 (Bell and Huang).
    pub t_effects: Option<f64>,
    /// In their place, those of t-distributed errors.
    pub t_errors: Option<f64>,
    /// The numbers of sampled units, which are only copied to the result.
    #[builder(into)]
    pub n: Option<Input>,
    /// What happens where `variance` is zero or null and `y` is not null.
    #[builder(default)]
    #[serde(default)]
    pub unusable_variance: UnusableVariance,
});

bayes_options!(
    /// The columns, the link and the prior of an unmatched model.
    UnmatchedOptions, "The direct estimates. A null marks an unsampled area.", {
    /// Their sampling variances.
    #[builder(into)]
    pub variance: Input,
    /// What follows the regression.
    #[builder(default)]
    #[serde(default)]
    pub link: Link,
    /// A positive column that makes a rate of each area's value.
    #[builder(into)]
    pub base: Option<Input>,
    /// The numbers of sampled units, which are only copied to the result.
    #[builder(into)]
    pub n: Option<Input>,
    /// What happens where `variance` is zero or null and `y` is not null.
    #[builder(default)]
    #[serde(default)]
    pub unusable_variance: UnusableVariance,
});

bayes_options!(
    /// The columns and the prior of a binomial-logit model.
    BinomialLogitOptions, "The numbers of successes. A null marks an area with no data.", {
    /// The numbers that they are out of.
    #[builder(into)]
    pub trials: Input,
});

bayes_options!(
    /// The columns and the prior of a Poisson-lognormal model.
    PoissonLognormalOptions, "The counts. A null marks an area with no data.", {
    /// The time at risk or, for relative risks, the expected counts.
    #[builder(into)]
    pub exposure: Input,
});

bayes_model!(
    /// The posterior of a Fay-Herriot model.
    FayHerriot, FayHerriotOptions
);
bayes_model!(
    /// The posterior of a model whose direct estimates are unbiased, and whose regression is for a link.
    Unmatched, UnmatchedOptions
);
bayes_model!(
    /// The posterior of binomial counts, whose log-odds have independent or spatial effects.
    BinomialLogit, BinomialLogitOptions, neighbors: neighbors
);
bayes_model!(
    /// The posterior of Poisson counts, whose log-rates have independent or spatial effects.
    PoissonLognormal, PoissonLognormalOptions, neighbors: neighbors
);

/// The rows of a frame, sorted by key.
struct AreaRows {
    frame: DataFrame,
    keys: Keys,
    areas: Areas,
    terms: Vec<String>,
    n: Vec<f64>,
    /// As they are shown.
    direct: Vec<f64>,
}

impl AreaRows {
    /// With one more column, which must follow its rule in all rows or, with `gaps`, in the sampled ones.
    fn of_direct(
        source: &dyn Source,
        ([y, variance], x, area): ([&Input; 2], &[Input], &[Input]),
        (n, other, gaps): (&Option<Input>, &Option<Input>, bool),
        (policy, nulls): (UnusableVariance, Nulls),
    ) -> Result<(Self, Option<Vec<f64>>)> {
        let mut wanted: Vec<_> =
            [y, variance].into_iter().chain(x).chain(area).chain(n).chain(other).cloned().collect();
        let frame = Projection::new(source, "the data", &mut wanted)?.collect()?;
        let table = Table::of_frame(&frame);
        let keyed = Keyed::new(&table.many(area)?, table.height)?;
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, nulls);
        let columns = DirectColumns::read(&table, (y, variance), x, n.as_ref(), &mut screen)?;
        let unused =
            |row: usize| gaps && !(columns.direct[row] / columns.variances[row]).is_finite();
        let rule = if gaps { Rule::NotNegative } else { Rule::Positive };
        let other = table
            .optional(other.as_ref())?
            .map(|c| screen.read_with_gaps(c, rule, unused))
            .transpose()?;
        let rows = keyed.sorted(&screen.finish()?);
        let found = columns.select(&keyed, &rows, policy)?;
        let (keys, direct, terms) =
            (keyed.keys_of(&rows), found.areas.direct.clone(), found.terms.names);
        Ok((
            Self { keys, direct, terms, n: found.n, areas: found.areas, frame },
            other.map(|values| rows.gather(values)),
        ))
    }

    fn sampled<T: Copy>(&self, values: &[T]) -> Vec<T> {
        values
            .iter()
            .zip(&self.areas.sampling_variance)
            .filter_map(|(&value, used)| used.map(|_| value))
            .collect()
    }

    fn noise(&self) -> Vec<f64> {
        self.areas.sampling_variance.iter().flatten().copied().collect()
    }

    /// The sample, and what a fit keeps. With `neighbors` the posterior has the unsampled areas too.
    fn into_parts(
        self,
        bases: Option<Vec<f64>>,
        neighbors: Option<DataFrame>,
    ) -> (Clustered, (Level, Data, Counts)) {
        let all: Vec<_> = (0..self.direct.len()).collect();
        let (sampled, spatial) = (self.sampled(&all), neighbors.is_some());
        let members = if spatial { all.clone() } else { sampled.clone() };
        let ends =
            members.iter().map(|row| sampled.partition_point(|other| other <= row)).collect();
        let covariates: Vec<_> =
            self.areas.covariates.iter().map(|values| self.sampled(values)).collect();
        let data =
            Clustered::new(self.terms.clone(), &covariates, self.sampled(&self.areas.direct), ends);
        let cells = |&row: &usize| Cells {
            area: members.binary_search(&row).ok(),
            x: Mat::from_fn(1, data.terms.len(), |_, j| {
                if j == 0 { 1.0 } else { self.areas.covariates[j - 1][row] - data.origin[j] }
            }),
            counts: vec![bases.as_ref().map_or(f64::INFINITY, |bases| bases[row])],
        };
        let (cells, count) = (all.iter().map(cells).collect(), sampled.len() as u64);
        let counts = Counts {
            rows_used: count,
            rows_dropped: (self.frame.height() - all.len()) as u64,
            sampled_areas: count,
        };
        let used = self.areas.sampling_variance.iter().map(Option::is_some).collect();
        let (areas, observed) = (
            self.keys.take(&members),
            if spatial { sampled } else { (0..sampled.len()).collect() },
        );
        let all = Placed {
            keys: self.keys,
            cells,
            n: self.n,
            direct: self.direct,
            sampled: used,
            sizes: None,
        };
        (
            data,
            (
                Level::Areas { all, areas, observed },
                Data { rows: Some(self.frame), neighbors, moments: None },
                counts,
            ),
        )
    }
}

fn refuse_exact(policy: UnusableVariance) -> Result<()> {
    match policy {
        UnusableVariance::Exact => Err(Error::option(
            "unusable_variance",
            "cannot be \"exact\" in a model that is sampled",
        )),
        _ => Ok(()),
    }
}

impl FayHerriotOptions {
    fn posterior(
        &self,
        source: &dyn Source,
        _: Option<&dyn Source>,
        host: &dyn Host,
    ) -> Result<(Core, FitSummary)> {
        let Self {
            y,
            variance,
            x,
            area,
            n,
            variance_df,
            t_effects,
            t_errors,
            prior,
            unusable_variance,
            nulls,
            ..
        } = self;
        refuse_unless(
            t_effects.is_none(),
            &[("t_errors", t_errors.is_some())],
            "together with `t_effects`",
        )?;
        if let Some((option, _)) = [("t_effects", t_effects), ("t_errors", t_errors)]
            .iter()
            .find(|t| t.1.is_some_and(|k| !(k > 2.0 && k < 1e9)))
        {
            return Err(Error::option(
                *option,
                "must be above 2, for the variance to be finite, and below 1e9",
            ));
        }
        let exact = variance_df.is_none() && t_effects.or(*t_errors).is_none();
        match prior {
            Prior::YouRao => return Err(prior.refused("this model")),
            Prior::DattaRaoSmith | Prior::GaneshLahiri if !exact => {
                return Err(prior.refused("t distributions or estimated variances"));
            }
            _ if exact => {}
            _ => refuse_exact(*unusable_variance)?,
        }
        let settings = if exact { self.sampling.exact() } else { self.sampling.settings() }?;
        let (rows, degrees) = AreaRows::of_direct(
            source,
            ([y, variance], x, area),
            (n, variance_df, true),
            (*unusable_variance, *nulls),
        )?;
        let (noise, degrees) = (rows.noise(), degrees.map(|degrees| rows.sampled(&degrees)));
        if let Some(column) =
            variance_df.as_ref().filter(|_| degrees.iter().flatten().any(|&d| d < 1.0))
        {
            return Err(Error::data(&column.name, "as `variance_df` has values below 1"));
        }
        let ((data, parts), title) =
            (rows.into_parts(None, None), format!("Fay-Herriot model of {}", y.name));
        if exact {
            return Core::new(
                title,
                Exact::fay_herriot(data, noise, *prior, settings, host)?,
                parts,
                settings,
                host,
            );
        }
        let departures = Departures { degrees, effects: *t_effects, errors: *t_errors };
        Core::new(
            title,
            Gibbs::fit(data, (noise, departures), *prior, settings, host)?,
            parts,
            settings,
            host,
        )
    }
}

impl UnmatchedOptions {
    fn posterior(
        &self,
        source: &dyn Source,
        _: Option<&dyn Source>,
        host: &dyn Host,
    ) -> Result<(Core, FitSummary)> {
        let Self { y, variance, x, area, n, base, link, prior, unusable_variance, nulls, .. } =
            self;
        require_proper(*prior).and(refuse_exact(*unusable_variance))?;
        if *link == Link::LogShare && base.is_none() {
            return Err(Error::option("base", "is needed by link=\"log_share\""));
        }
        let settings = self.sampling.settings()?;
        let (rows, bases) = AreaRows::of_direct(
            source,
            ([y, variance], x, area),
            (n, base, false),
            (*unusable_variance, *nulls),
        )?;
        let (noise, base) =
            (rows.noise(), |row: usize| bases.as_ref().map_or(1.0, |bases| bases[row]));
        // A direct estimate may be outside the range, but not by more than its error explains.
        let outside = |&row: &usize| {
            let (value, margin) = (
                rows.direct[row],
                5.0 * rows.areas.sampling_variance[row].unwrap_or(f64::NAN).sqrt(),
            );
            value + margin < 0.0 || (*link == Link::Logit && value - margin > base(row))
        };
        if let far @ [_, ..] = &*(0..rows.direct.len()).filter(outside).collect::<Vec<_>>() {
            let range =
                if *link == Link::Logit { "from 0 to the `base`, or to 1" } else { "above 0" };
            let problem = format!(
                "is far outside the link's range, which is {range}, at {}",
                rows.keys.labels(far)
            );
            return Err(Error::data(&y.name, problem));
        }
        let sizes = rows.sampled(&(0..rows.direct.len()).map(base).collect::<Vec<_>>());
        let (data, parts) = rows.into_parts(bases, None);
        let rows = Rows { data, law: Law::Unmatched(*link), sizes, noise, are_units: false };
        let title = format!("unmatched model of {}", y.name);
        Core::new(title, Latent::fit(rows, None, *prior, settings, host)?, parts, settings, host)
    }
}

macro_rules! of_counts {
    ($options:ty, $outcome:expr, $size:ident, $name:literal) => {
        impl $options {
            fn posterior(
                &self,
                source: &dyn Source,
                neighbors: Option<&dyn Source>,
                host: &dyn Host,
            ) -> Result<(Core, FitSummary)> {
                let Self { y, $size, x, area, prior, sampling, nulls } = self;
                let title = format!("{} model of {} over {}", $name, y.name, $size.name);
                of_counts(
                    (title, $outcome),
                    (source, neighbors),
                    ([y, $size], [x, area], *nulls),
                    (*prior, *sampling),
                    host,
                )
            }
        }
    };
}

of_counts!(BinomialLogitOptions, Outcome::Binomial, trials, "binomial-logit");
of_counts!(PoissonLognormalOptions, Outcome::Poisson, exposure, "Poisson-lognormal");

fn of_counts(
    (title, outcome): (String, Outcome),
    (source, neighbors): (&dyn Source, Option<&dyn Source>),
    (columns, lists, nulls): ([&Input; 2], [&[Input]; 2], Nulls),
    (prior, sampling): (Prior, super::Sampling),
    host: &dyn Host,
) -> Result<(Core, FitSummary)> {
    let settings = require_proper(prior).and(sampling.settings())?;
    let mut wanted: Vec<_> =
        columns.into_iter().chain(lists.into_iter().flatten()).cloned().collect();
    let frame = Projection::new(source, "the data", &mut wanted)?.collect()?;
    let CountRows { keyed, rows, areas, terms, sizes, n } =
        CountRows::read(outcome, &Table::of_frame(&frame), columns, lists, nulls)?;
    let (keys, neighbors) = (keyed.keys_of(&rows), neighbors.map(Recorded::new));
    // A pair counts both ways here, so one that is listed once needs no warning.
    let links = neighbors
        .as_ref()
        .map(|source| read_links(source, &keys, Some(&keyed.keys), &Silent))
        .transpose()?;
    let direct = areas.direct.iter().zip(&sizes).map(|(y, size)| y / size).collect();
    let rows = AreaRows { frame, keys, areas, terms: terms.names, n, direct };
    let sizes = rows.sampled(&sizes);
    let (data, parts) = rows.into_parts(None, neighbors.and_then(Recorded::into_rows));
    let rows = Rows { data, law: Law::Counts(outcome), sizes, noise: vec![], are_units: false };
    let title = title + links.as_ref().map_or("", |_| " with spatial effects");
    Core::new(
        title,
        Latent::fit(rows, links.as_deref(), prior, settings, host)?,
        parts,
        settings,
        host,
    )
}
