//! The Fay-Herriot model of several responses at once.

use std::sync::Arc;

use bon::Builder;

use serde::{Deserialize, Serialize};

use super::{AreaOptions, LikelihoodMethod, Made, Rows};
use crate::area::Areas;
use crate::area::correlated::{Model, Panel, Structure, Within};
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, inputs};
use crate::frame::screen::{Rule, Screen};
use crate::frame::source::Source;
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::areas::{DirectColumns, UnusableVariance};
use crate::model::population::refuse_rows;
use crate::numeric::cholesky::is_positive_definite;

/// The search grows with the fourth power of their number.
const MOST_RESPONSES: usize = 8;

/// The columns and the method of a multivariate Fay-Herriot model.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct MultivariateFayHerriotOptions {
    /// The direct estimates of each response. A null marks an area that lacks that one.
    #[builder(with = |y: impl IntoIterator<Item = impl Into<Input>>| inputs(y))]
    pub y: Vec<Input>,
    /// Their sampling variances, in the same order.
    #[builder(with = |columns: impl IntoIterator<Item = impl Into<Input>>| inputs(columns))]
    pub variance: Vec<Input>,
    /// Their sampling covariances, which are zero unless given: the first response with each later
    /// one, then the second, and so on.
    #[builder(default, with = |columns: impl IntoIterator<Item = impl Into<Input>>| inputs(columns))]
    #[serde(default)]
    pub covariance: Vec<Input>,
    /// The covariates. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// The key columns.
    #[builder(with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    pub area: Vec<Input>,
    /// The numbers of sampled units, which are only copied to the result.
    #[builder(into)]
    pub n: Option<Input>,
    /// How the parameters are estimated.
    #[builder(default)]
    #[serde(default)]
    pub method: LikelihoodMethod,
    /// What happens where a variance is zero or null and its direct estimate is not null.
    #[builder(default)]
    #[serde(default)]
    pub unusable_variance: UnusableVariance,
    /// What happens to rows that lack a key or a covariate, or whose `y` is NaN.
    #[builder(default)]
    #[serde(default)]
    pub nulls: Nulls,
}

impl Options for MultivariateFayHerriotOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, variance, covariance, x, area, n, .. } = self;
        [y, variance, covariance, x, area].into_iter().flatten().chain(n).collect()
    }

    fn check(&self) -> Result<()> {
        let (count, pairs) = (self.y.len(), self.pairs().count());
        if !(2..=MOST_RESPONSES).contains(&count)
            || self.pairs().any(|(a, b)| self.y[a] == self.y[b])
        {
            Err(Error::option(
                "y",
                format!("must name from 2 to {MOST_RESPONSES} different columns"),
            ))
        } else if self.variance.len() != count {
            Err(Error::option(
                "variance",
                format!("must name {count} columns, one for each of `y`"),
            ))
        } else if ![0, pairs].contains(&self.covariance.len()) {
            Err(Error::option(
                "covariance",
                format!("must name {pairs}, one for each pair of `y`, or none"),
            ))
        } else {
            Ok(())
        }
    }
}

super::area_model!(
    /// A fitted Fay-Herriot model of several responses, whose effects are correlated.
    MultivariateFayHerriot, MultivariateFayHerriotOptions,
    fit: "Fits the model to a frame with one row for each area, sampled or not."
);

impl MultivariateFayHerriotOptions {
    fn pairs(&self) -> impl Iterator<Item = (usize, usize)> + use<> {
        let count = self.y.len();
        (0..count).flat_map(move |a| (a + 1..count).map(move |b| (a, b)))
    }
}

impl AreaOptions for MultivariateFayHerriotOptions {
    fn fit(&self, table: &Table, _: Option<&dyn Source>, host: &dyn Host) -> Result<Made> {
        let (keyed, count) = (Keyed::new(&table.many(&self.area)?, table.height)?, self.y.len());
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, self.nulls);
        let read =
            |columns| DirectColumns::read(table, columns, &self.x, self.n.as_ref(), &mut screen);
        let columns = self.y.iter().zip(&self.variance).map(read).collect::<Result<Vec<_>>>()?;
        let mut covariances = vec![vec![]; count * count];
        for ((a, b), covariance) in self.pairs().zip(&self.covariance) {
            let unused = |row: usize| {
                [a, b].iter().any(|&r| {
                    (columns[r].direct[row] / columns[r].variances[row]).is_nan()
                        || columns[r].variances[row] == 0.0
                })
            };
            covariances[a * count + b] =
                screen.read_with_gaps(table.one(covariance)?, Rule::Finite, unused)?;
        }
        let rows = keyed.sorted(&screen.finish()?);
        let select = |columns: DirectColumns| columns.select(&keyed, &rows, self.unusable_variance);
        let mut selected = columns.into_iter().map(select).collect::<Result<Vec<_>>>()?;
        let (terms, n) = (selected[0].terms.names.clone(), std::mem::take(&mut selected[0].n));
        let responses: Vec<Areas> = selected.into_iter().map(|rows| rows.areas).collect();

        let variances: Vec<_> =
            responses.iter().map(|areas| areas.sampling_variance.clone()).collect();
        let product = |area: usize, a: usize, b: usize| {
            Some(variances[a][area]?.sqrt() * variances[b][area]?.sqrt())
        };
        if let Some((a, b)) =
            self.pairs().find(|&(a, b)| (0..rows.len()).all(|i| product(i, a, b).is_none()))
        {
            let (a, b) = (&self.y[a].name, &self.y[b].name);
            return Err(Error::Model(format!("too few areas: none has both `{a}` and `{b}`")));
        }
        let correlation = |area: usize, a: usize, b: usize| {
            let covariance = covariances[a.min(b) * count + a.max(b)].get(rows.row(area));
            let pair = covariance.zip(product(area, a, b)).filter(|pair| pair.1 > 0.0);
            pair.map_or(f64::from(a == b), |(covariance, product)| covariance / product)
        };
        let impossible =
            (0..rows.len()).filter(|&i| !is_positive_definite(count, |a, b| correlation(i, a, b)));
        let impossible: Vec<_> = impossible.map(|area| rows.row(area)).collect();
        let name = self.covariance.first().map_or("", |column| &column.name);
        refuse_rows(
            name,
            "sampling correlations of 1 or more, or ones that cannot go together",
            &keyed,
            &impossible,
        )?;

        let direct = (0..rows.len() * count)
            .map(|cell| responses[cell % count].direct[cell / count])
            .collect();
        let (names, cells) =
            (self.y.iter().map(|y| y.name.clone()), |r| (r..rows.len() * count).step_by(count));
        let panel = Panel {
            structure: Structure {
                within: Within::Responses(names.clone().collect()),
                graph: None,
            },
            areas: rows.len(),
            responses: responses
                .into_iter()
                .enumerate()
                .map(|(r, areas)| (areas, cells(r).collect()))
                .collect(),
            terms: &terms,
            correlation: &correlation,
            likelihood: self.method.likelihood(),
        };
        let (model, y) = (Model::fit(panel, host)?, names.clone().collect::<Vec<_>>().join(", "));
        let (keys, n) = (
            keyed.keys_of(&rows).with_responses(&names.clone().collect::<Vec<_>>()),
            n.iter().flat_map(|&n| vec![n; count]).collect(),
        );
        Ok(Made {
            title: format!(
                "Multivariate Fay-Herriot model of {y}, fitted by {}",
                self.method.name()
            ),
            fitted: model.report(),
            terms: names
                .flat_map(|y| terms.iter().map(move |term| format!("{y}:{term}")))
                .collect(),
            rows: Rows {
                estimator: Arc::new(model),
                keys,
                area_columns: self.area.len(),
                n,
                direct,
            },
            rows_dropped: rows.left_out(),
        })
    }
}
