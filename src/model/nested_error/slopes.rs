//! A nested-error fit with random slopes or a spline.

use super::NestedErrorOptions;
use crate::error::{Error, Result};
use crate::family::slopes::{Slopes, Structure};
use crate::frame::options::{Input, refuse_unless};
use crate::frame::screen::Rule;
use crate::frame::source::Source;
use crate::frame::table::absent;
use crate::host::Host;
use crate::mixed::Likelihood;
use crate::model::family::{Core, Form};
use crate::model::fit::FitSummary;
use crate::model::unit_rows::UnitRows;
use crate::unit::nested_error::NestedErrorMethod;

const MOST_SLOPES: usize = 6;
const MOST_KNOTS: usize = 100;
const USUAL_KNOTS: usize = 20;

impl NestedErrorOptions {
    pub(super) fn has_slopes(&self) -> bool {
        !self.random_slopes.is_empty() || self.spline.is_some()
    }

    pub(super) fn check_slopes(&self) -> Result<()> {
        refuse_unless(
            self.spline.is_some(),
            &[("knots", self.knots.is_some())],
            "without a `spline`",
        )?;
        let others = [
            ("subarea", !self.subarea.is_empty()),
            ("unit", !self.unit.is_empty()),
            ("weight", self.weight.is_some()),
            ("transform", self.is_transformed()),
            ("variance_scale", self.variance_scale.is_some()),
            ("variance_x", !self.variance_x.is_empty()),
        ];
        refuse_unless(!self.has_slopes(), &others, "together with `random_slopes` or a `spline`")?;
        if let Some(column) =
            self.random_slopes.iter().chain(&self.spline).find(|column| !self.x.contains(column))
        {
            return Err(absent(
                &column.name,
                "`x`",
                &self.x.iter().map(|x| &x.name).collect::<Vec<_>>(),
            ));
        } else if self.knots.is_some_and(|knots| !(1..=MOST_KNOTS).contains(&knots)) {
            return Err(Error::option("knots", format!("must be from 1 to {MOST_KNOTS}")));
        }
        match self.method {
            NestedErrorMethod::Henderson if self.has_slopes() => {
                Err(Error::option("method", "must be \"reml\" or \"ml\" for this model"))
            }
            NestedErrorMethod::Ml if self.spline.is_some() => {
                Err(Error::option("method", "must be \"reml\" for a `spline`"))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn fit_slopes(
        &self,
        source: &dyn Source,
        host: &dyn Host,
    ) -> Result<(Core, FitSummary)> {
        let rows =
            UnitRows::read(source, &[(&self.y, Rule::Finite)], [&self.x, &self.area], self.nulls)?;
        let chosen = self.x.iter().filter(|x| self.random_slopes.contains(x));
        let slopes: Vec<_> = chosen.flat_map(|x| rows.terms.of_column(&x.name)).collect();
        if slopes.len() > MOST_SLOPES {
            return Err(Error::option(
                "random_slopes",
                format!("has {} terms, and may have {MOST_SLOPES}", slopes.len()),
            ));
        }
        let term =
            |column: &Input| match rows.terms.names.iter().position(|term| *term == column.name) {
                Some(term) => Ok((term, self.knots.unwrap_or(USUAL_KNOTS))),
                None => Err(Error::column(&column.name, "must be numeric for a `spline`")),
            };
        let likelihood = if self.method == NestedErrorMethod::Ml {
            Likelihood::Full
        } else {
            Likelihood::Restricted
        };
        let structure =
            Structure { slopes, spline: self.spline.as_ref().map(term).transpose()?, likelihood };
        let model = Slopes::fit(rows.data.clone(), structure, host)?;
        Core::new(
            self.title(),
            model,
            rows,
            Form { needs_census: self.spline.is_some(), ..Form::default() },
            host,
        )
    }
}
