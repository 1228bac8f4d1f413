//! The Fay-Herriot model with spatially correlated effects.

use std::sync::Arc;

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::neighbors::read_graph;
use super::{AreaOptions, LikelihoodMethod, Made, Rows};
use crate::area::correlated::{Model, Panel, Structure, Within};
use crate::error::{Error, Result};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, inputs};
use crate::frame::screen::Screen;
use crate::frame::source::Source;
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::areas::{DirectColumns, DirectRows, UnusableVariance};

/// The columns and the method of a spatial Fay-Herriot model.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SpatialFayHerriotOptions {
    /// The direct estimates. A null marks a row with no sample.
    #[builder(into)]
    pub y: Input,
    /// Their sampling variances.
    #[builder(into)]
    pub variance: Input,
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

impl Options for SpatialFayHerriotOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { y, variance, x, area, n, .. } = self;
        [y, variance].into_iter().chain(x).chain(area).chain(n).collect()
    }
}

super::area_model!(
    /// A fitted Fay-Herriot model whose effects follow a simultaneous autoregression.
    SpatialFayHerriot, SpatialFayHerriotOptions
);

#[cfg(feature = "lazy")]
impl SpatialFayHerriot {
    /// Fits the model to a frame with one row for each area, sampled or not.
    ///
    /// `neighbors` has a row for each `area` and each `neighbor` of it, and may have a `weight`.
    pub fn fit(
        data: polars::prelude::LazyFrame,
        neighbors: polars::prelude::LazyFrame,
        options: &SpatialFayHerriotOptions,
    ) -> Result<Self> {
        crate::model::catalogue::Fitting::fit_source(
            &data,
            Some(&neighbors),
            options.clone(),
            &crate::frame::lazy::Program,
        )
    }
}

impl AreaOptions for SpatialFayHerriotOptions {
    fn fit(&self, table: &Table, neighbors: Option<&dyn Source>, host: &dyn Host) -> Result<Made> {
        let neighbors = neighbors.ok_or_else(|| Error::option("neighbors", "is needed"))?;
        let keyed = Keyed::new(&table.many(&self.area)?, table.height)?;
        keyed.check_unique()?;
        let mut screen = Screen::new(&keyed, self.nulls);
        let columns = DirectColumns::read(
            table,
            (&self.y, &self.variance),
            &self.x,
            self.n.as_ref(),
            &mut screen,
        )?;
        let rows = keyed.sorted(&screen.finish()?);
        let DirectRows { areas, terms, n } =
            columns.select(&keyed, &rows, self.unusable_variance)?;

        let (keys, direct) = (keyed.keys_of(&rows), areas.direct.clone());
        let graph = Some(read_graph(neighbors, &keys, &keyed.keys, host)?);
        let panel = Panel {
            structure: Structure { within: Within::Single, graph },
            areas: rows.len(),
            responses: vec![(areas, (0..rows.len()).collect())],
            terms: &terms.names,
            correlation: &|_, _, _| 0.0,
            likelihood: self.method.likelihood(),
        };
        let model = Model::fit(panel, host)?;
        Ok(Made {
            title: format!(
                "Spatial Fay-Herriot model of {}, fitted by {}",
                self.y.name,
                self.method.name()
            ),
            fitted: model.report(),
            terms: terms.names,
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
