//! The unit-level models with a logistic or a Poisson part.

use super::{Core, Form, unit_model};
use crate::error::{Error, Result};
use crate::family::glmm::Glmm;
use crate::family::two_part;
use crate::frame::options::{Input, Nulls};
use crate::frame::screen::Rule;
use crate::frame::source::Source;
use crate::host::Host;
use crate::mixed::Outcome;
use crate::model::catalogue::model_options;
use crate::model::fit::FitSummary;
use crate::model::unit_rows::UnitRows;

const POINTS: usize = 15;

fn usual_points() -> usize {
    POINTS
}

macro_rules! quadrature_options {
    ($(#[$doc:meta])* $name:ident, $y:literal, { $($own:tt)* }) => {
        model_options!($(#[$doc])* $name, $y, {
            $($own)*
            /// Of the adaptive Gauss-Hermite rule: from 5 to 100, and 15 unless given.
            #[builder(default = POINTS)]
            #[serde(default = "usual_points")]
            pub quadrature_points: usize,
        });
    };
}

quadrature_options!(
    /// The columns of a logistic model with area effects.
    LogisticMixedOptions, "The response, 0 or 1, or the numbers of successes.", {
    /// The numbers that those are out of.
    #[builder(into)]
    pub trials: Option<Input>,
});

quadrature_options!(
    /// The columns of a Poisson model with area effects.
    PoissonMixedOptions, "The counts.", {
    /// Each row's time at risk, if it is not 1.
    #[builder(into)]
    pub exposure: Option<Input>,
});

quadrature_options!(
    /// The columns of a two-part model.
    TwoPartOptions, "The response, which is zero or positive.", {}
);

unit_model!(
    /// A fitted logistic regression with area effects, for proportions.
    LogisticMixed, LogisticMixedOptions
);
unit_model!(
    /// A fitted Poisson regression with area effects, for rates.
    PoissonMixed, PoissonMixedOptions
);
unit_model!(
    /// A fitted model of whether a response is positive, and of its logarithm where it is.
    TwoPart, TwoPartOptions
);

fn checked(points: usize) -> Result<usize> {
    let problem =
        || Error::option("quadrature_points", format!("must be from 5 to 100, but is {points}"));
    Some(points).filter(|points| (5..=100).contains(points)).ok_or_else(problem)
}

fn of_counts(
    source: &dyn Source,
    (outcome, y, size): (Outcome, &Input, &Option<Input>),
    (lists, nulls, points): ([&[Input]; 2], Nulls, usize),
    host: &dyn Host,
) -> Result<(Core, FitSummary)> {
    let (points, name) =
        (checked(points)?, if outcome == Outcome::Binomial { "Logistic" } else { "Poisson" });
    let rows = UnitRows::of_counts(source, (outcome, y, size.as_ref()), lists, nulls)?;
    let model = Glmm::fit(rows.data.clone(), (outcome, rows.sizes()), points, host)?;
    let title = format!("{name} mixed model of {}, fitted by maximum likelihood", y.name);
    Core::new(title, model, rows, Form { needs_census: true, ..Form::default() }, host)
}

impl LogisticMixedOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        let Self { y, x, area, trials, quadrature_points, nulls } = self;
        of_counts(
            source,
            (Outcome::Binomial, y, trials),
            ([x, area], *nulls, *quadrature_points),
            host,
        )
    }
}

impl PoissonMixedOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        let Self { y, x, area, exposure, quadrature_points, nulls } = self;
        of_counts(
            source,
            (Outcome::Poisson, y, exposure),
            ([x, area], *nulls, *quadrature_points),
            host,
        )
    }
}

impl TwoPartOptions {
    fn core(&self, source: &dyn Source, host: &dyn Host) -> Result<(Core, FitSummary)> {
        let points = checked(self.quadrature_points)?;
        let rows = UnitRows::read(
            source,
            &[(&self.y, Rule::NotNegative)],
            [&self.x, &self.area],
            self.nulls,
        )?;
        if !rows.data.y.is_empty() && !rows.data.y.contains(&0.0) {
            return Err(Error::data(
                &self.y.name,
                "has no zeros; use `NestedError` with transform=\"log\"",
            ));
        }
        let model = two_part::TwoPart::fit(rows.data.clone(), points, None, host)?;
        let form = Form {
            needs_census: true,
            no_likelihood: true,
            parts: vec!["occurrence".into(), "amount".into()],
            responses: vec![],
        };
        Core::new(format!("Two-part model of {}", self.y.name), model, rows, form, host)
    }
}
