//! The Fay-Herriot model.

use std::collections::BTreeMap;
use std::sync::Arc;

use bon::Builder;
use serde::{Deserialize, Serialize};

use super::{AreaOptions, Made, Rows};
use crate::area::fay_herriot::{FayHerriotMethod, FayHerriotTransform, Model, Specification};
use crate::error::{Error, Result, counted, quoted};
use crate::frame::keys::Keyed;
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless, require_positive};
use crate::frame::screen::{Rule, Screen};
use crate::frame::selection::Selection;
use crate::frame::source::Source;
use crate::frame::table::Table;
use crate::host::Host;
use crate::model::areas::{DirectColumns, DirectRows, UnusableVariance};

/// The columns and the method of a Fay-Herriot model.
#[derive(Clone, Debug, PartialEq, Builder, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct FayHerriotOptions {
    /// The direct estimates. A null marks an unsampled area.
    #[builder(into)]
    pub y: Input,
    /// Their sampling variances, on their own scale.
    #[builder(into)]
    pub variance: Option<Input>,
    /// In their place under the arcsine transform, the effective sample sizes.
    #[builder(into)]
    pub effective_n: Option<Input>,
    /// The degrees of freedom of the variances, if their own error is to count.
    #[builder(into)]
    pub variance_df: Option<Input>,
    /// The covariates. An intercept is always added.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    #[serde(default)]
    pub x: Vec<Input>,
    /// Covariates that are estimates themselves, each with the column of its MSE.
    #[builder(default, with = |pairs: impl IntoIterator<Item = (impl Into<String>, impl Into<Input>)>| {
        pairs.into_iter().map(|(x, mse)| (x.into(), mse.into())).collect()
    })]
    #[serde(default)]
    pub x_mse: BTreeMap<String, Input>,
    /// The key columns. An expression can do without, and then names rows in its errors.
    #[builder(default, with = |area: impl IntoIterator<Item = impl Into<Input>>| inputs(area))]
    #[serde(default)]
    pub area: Vec<Input>,
    /// The numbers of sampled units, which are only copied to the result.
    #[builder(into)]
    pub n: Option<Input>,
    /// The scale of the model.
    #[builder(default)]
    #[serde(default)]
    pub transform: FayHerriotTransform,
    /// How the parameters are estimated.
    #[builder(default)]
    #[serde(default)]
    pub method: FayHerriotMethod,
    /// How many standard errors an estimate may be from the direct one.
    pub limit: Option<f64>,
    /// The bound on a standardised residual: that of the robust fit, or else of the predictor alone.
    pub huber: Option<f64>,
    /// Weights under which the sampled areas' estimates are to have the mean of their direct ones.
    #[builder(into)]
    pub self_benchmark: Option<Input>,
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
        let Self {
            y, variance, effective_n, variance_df, x, x_mse, area, n, self_benchmark, ..
        } = self;
        let optional =
            [variance, effective_n, variance_df, n, self_benchmark].into_iter().flatten();
        [y].into_iter().chain(optional).chain(x).chain(x_mse.values_mut()).chain(area).collect()
    }

    fn check(&self) -> Result<()> {
        let arcsine = self.transform == FayHerriotTransform::Arcsine;
        let effective_n = [("effective_n", self.effective_n.is_some())];
        refuse_unless(arcsine, &effective_n, "unless `transform` is \"arcsine\"")?;
        refuse_unless(self.variance.is_none(), &effective_n, "together with `variance`")?;
        if self.variance.is_none() && self.effective_n.is_none() {
            return Err(Error::option(
                "variance",
                "is needed, or `effective_n` under the arcsine transform",
            ));
        }
        require_positive("limit", self.limit)?;
        require_positive("huber", self.huber)?;
        let others = [
            ("method", self.method != FayHerriotMethod::default()),
            ("huber", self.huber.is_some()),
        ];
        refuse_unless(
            self.x_mse.is_empty(),
            &others,
            "with `x_mse`, whose model has a method of its own",
        )?;
        let by_gls =
            !matches!(self.method, FayHerriotMethod::SinhaRao | FayHerriotMethod::ObservedBest);
        let linear =
            self.transform == FayHerriotTransform::None && self.limit.or(self.huber).is_none();
        refuse_unless(
            by_gls && linear && self.x_mse.is_empty(),
            &[("self_benchmark", self.self_benchmark.is_some())],
            "to anything but the plain EBLUP; use `benchmark` in `predict`",
        )
    }
}

super::area_model!(
    /// A fitted Fay-Herriot model.
    FayHerriot, FayHerriotOptions,
    fit: "Fits the model to a frame with one row for each area, sampled or not."
);

impl AreaOptions for FayHerriotOptions {
    fn fit(&self, table: &Table, _: Option<&dyn Source>, host: &dyn Host) -> Result<Made> {
        let keyed = Keyed::new(&table.many(&self.area)?, table.height)?;
        let TableFit { model, rows, terms, n, direct } =
            TableFit::new(table, &keyed, |rows| keyed.sorted(&rows), self, host)?;
        let (fitted, keys) = (model.fitted.uncentred(), keyed.keys_of(&rows));
        let results =
            Rows { estimator: Arc::new(model), keys, area_columns: self.area.len(), n, direct };
        Ok(Made {
            title: self.title(),
            fitted,
            terms,
            rows: results,
            rows_dropped: rows.left_out(),
        })
    }
}

impl FayHerriotOptions {
    fn title(&self) -> String {
        let method = match self.method {
            _ if !self.x_mse.is_empty() => "the moment method of Ybarra and Lohr",
            FayHerriotMethod::Reml => "REML",
            FayHerriotMethod::Ml => "maximum likelihood",
            FayHerriotMethod::FayHerriot => "the moment method of Fay and Herriot",
            FayHerriotMethod::PrasadRao => "the moment method of Prasad and Rao",
            FayHerriotMethod::AdjustedReml => "the adjusted REML of Li and Lahiri",
            FayHerriotMethod::YoshimoriLahiri => "the adjusted REML of Yoshimori and Lahiri",
            FayHerriotMethod::SinhaRao => "the robust method of Sinha and Rao",
            FayHerriotMethod::ObservedBest => "observed best prediction",
        };
        let y = &self.y.name;
        let response = match self.transform {
            FayHerriotTransform::None => y.clone(),
            FayHerriotTransform::Log => format!("log({y})"),
            FayHerriotTransform::Logit => format!("logit({y})"),
            FayHerriotTransform::Arcsine => format!("arcsin(sqrt({y}))"),
        };
        format!("Fay-Herriot model of {response}, fitted by {method}")
    }

    /// Refuses direct estimates that the transform cannot take, unless they are to be ignored anyway.
    fn check_domain(&self, columns: &DirectColumns, keyed: &Keyed, rows: &Selection) -> Result<()> {
        let (inside, problem): (fn(f64) -> bool, _) = match self.transform {
            FayHerriotTransform::None => return Ok(()),
            FayHerriotTransform::Log => (
                |y| y > 0.0,
                "with no logarithm. For rates use transform=\"arcsine\", and for counts `PoissonGamma`; \
                 or add a constant, or make these areas unsampled",
            ),
            FayHerriotTransform::Logit => (
                |y| y > 0.0 && y < 1.0,
                "outside the logit's range, which is above 0 and below 1. Rates of 0 and 1 work with \
                 transform=\"arcsine\" and `effective_n`",
            ),
            _ if self.effective_n.is_some() => {
                (|y| (0.0..=1.0).contains(&y), "outside the range of a rate, from 0 to 1")
            }
            _ => (
                |y| y > 0.0 && y < 1.0,
                "whose variance has no meaning on the arcsine scale. For rates of 0 and 1, give \
                 `effective_n` in place of `variance`",
            ),
        };
        let ignored = |row: usize| {
            let usable = columns.variances[row] > 0.0;
            columns.direct[row].is_nan()
                || (self.unusable_variance == UnusableVariance::Unsampled && !usable)
        };
        let outside: Vec<_> =
            rows.rows().filter(|&row| !ignored(row) && !inside(columns.direct[row])).collect();
        let Some(least) = outside.iter().map(|&row| columns.direct[row]).min_by(f64::total_cmp)
        else {
            return Ok(());
        };
        let (count, labels) = (counted(outside.len() as u64, "value"), keyed.labels(&outside));
        Err(Error::data(columns.y, format!("has {count}, from {least} up, at {labels}, {problem}")))
    }
}

/// The model of some rows of a table.
pub(crate) struct TableFit {
    pub model: Model,
    pub rows: Selection,
    terms: Vec<String>,
    pub n: Vec<f64>,
    direct: Vec<f64>,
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
        let FayHerriotOptions {
            y,
            variance,
            effective_n,
            x,
            n,
            method,
            transform,
            limit,
            huber,
            ..
        } = options;
        let mut screen = Screen::new(keyed, options.nulls);
        let variance =
            variance.as_ref().or(effective_n.as_ref()).expect("the options were checked");
        let columns = DirectColumns::read(table, (y, variance), x, n.as_ref(), &mut screen)?;
        let mut of_sampled = |input: &Option<Input>, rule| {
            let unused = |row: usize| {
                columns.direct[row].is_nan()
                    || columns.variances[row].is_nan()
                    || columns.variances[row] == 0.0
            };
            let read = |column| screen.read_with_gaps(column, rule, unused);
            table.optional(input.as_ref())?.map(read).transpose()
        };
        let degrees = of_sampled(&options.variance_df, Rule::NotNegative)?;
        let weights = of_sampled(&options.self_benchmark, Rule::NotNegative)?;
        let errors =
            options.x_mse.values().map(|mse| screen.read(table.one(mse)?, Rule::NotNegative));
        let errors = errors.collect::<Result<Vec<_>>>()?;
        let rows = arrange(screen.finish()?);
        options.check_domain(&columns, keyed, &rows)?;
        if effective_n.is_some() && options.unusable_variance == UnusableVariance::Exact {
            return Err(Error::option(
                "unusable_variance",
                "cannot be \"exact\" with `effective_n`",
            ));
        }

        let DirectRows { mut areas, terms, n } =
            columns.select(keyed, &rows, options.unusable_variance)?;
        let direct = areas.direct.clone();
        for (y, variance) in areas.direct.iter_mut().zip(&mut areas.sampling_variance) {
            let (t, slope) = transform.apply(*y);
            (*y, *variance) = (
                t,
                variance.map(|v| if effective_n.is_some() { 0.25 / v } else { v * slope * slope }),
            );
        }
        let term = |(name, mse): (&String, Vec<f64>)| {
            let numeric = terms.observed.0.iter().any(|x| x.name == *name && x.levels.is_none());
            let term = terms.names.iter().position(|term| term == name).filter(|_| numeric);
            let problem = || {
                format!(
                    "`{name}` is not a numeric column of `x`, whose terms are {}",
                    quoted(&terms.names[1..])
                )
            };
            Ok((term.ok_or_else(|| Error::option("x_mse", problem()))?, rows.gather(mse)))
        };
        let errors = options.x_mse.keys().zip(errors).map(term).collect::<Result<_>>()?;
        let degrees = degrees.map(|degrees| {
            checked_degrees(rows.gather(degrees), &areas.sampling_variance, options)
        });
        let mut terms = terms.names;
        if let Some(covariate) =
            weights.and_then(|w| augmentation(&rows.gather(w), &areas.sampling_variance))
        {
            areas.covariates.push(covariate);
            terms.push("self_benchmark".into());
        }
        let (method, transform, limit, huber, degrees) =
            (*method, *transform, *limit, *huber, degrees.transpose()?);
        let specification = Specification {
            terms: terms.clone(),
            method,
            transform,
            limit,
            huber,
            errors,
            degrees,
        };
        Ok(Self {
            model: Model::fit(areas, Arc::new(specification), host)?,
            rows,
            terms,
            n,
            direct,
        })
    }
}

/// An area whose variance is not used may have any number.
fn checked_degrees(
    mut degrees: Vec<f64>,
    variances: &[Option<f64>],
    options: &FayHerriotOptions,
) -> Result<Vec<f64>> {
    let unused =
        degrees.iter_mut().zip(variances).filter(|(_, variance)| variance.is_none_or(|v| v == 0.0));
    unused.for_each(|(degrees, _)| *degrees = 1.0);
    match degrees.iter().filter(|&&degrees| degrees < 1.0).count() as u64 {
        0 => Ok(degrees),
        count => {
            let name = options.variance_df.as_ref().map_or("", |column| &column.name);
            Err(Error::data(
                name,
                format!("as `variance_df` has {} below 1", counted(count, "value")),
            ))
        }
    }
}

/// The covariate of Wang, Fuller and Qu (2008): the weight times the sampling variance. An unsampled
/// area gets its mean. If it is constant, the intercept does its work.
fn augmentation(weights: &[f64], variances: &[Option<f64>]) -> Option<Vec<f64>> {
    let products =
        weights.iter().zip(variances).map(|(w, v)| v.map(|v| if v > 0.0 { w * v } else { 0.0 }));
    let sampled = products.clone().flatten();
    let mean = sampled.clone().sum::<f64>() / sampled.clone().count() as f64;
    let varies = sampled.into_iter().any(|product| (product - mean).abs() > 1e-12 * mean);
    varies.then(|| products.map(|product| product.unwrap_or(mean)).collect())
}
