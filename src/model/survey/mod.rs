//! A sample with its design, and the estimates that rest on the design alone.

pub(crate) mod assisted;
mod batch;
pub(crate) mod calibrate;
mod calibration;
mod covariates;
pub(crate) mod direct;
mod known_totals;
pub(crate) mod options;
mod output;
mod sums;
pub(crate) mod tasks;
mod units;

use std::fmt::{self, Debug, Display};
use std::sync::Arc;

use calibration::Calibration;
use options::SurveyOptions;

use crate::error::{Result, quoted};
use crate::frame::options::{Input, Options};
use crate::frame::source::{Projection, Source};

/// A sample and how it was drawn. It keeps the query, which each estimate runs anew.
#[derive(Clone)]
pub struct Survey {
    source: Arc<dyn Source + Send + Sync>,
    /// How a message refers to the source.
    what: &'static str,
    options: SurveyOptions,
    calibration: Option<Arc<Calibration>>,
}

impl Survey {
    /// Checks the options and the columns' names, and reads no rows.
    #[cfg(feature = "lazy")]
    pub fn new(data: polars::prelude::LazyFrame, options: &SurveyOptions) -> Result<Self> {
        Self::of_source(Arc::new(data), "the data", options.clone())
    }

    pub(crate) fn of_source(
        source: Arc<dyn Source + Send + Sync>,
        what: &'static str,
        mut options: SurveyOptions,
    ) -> Result<Self> {
        options.check()?;
        Projection::new(&*source, what, options.inputs())?;
        Ok(Self { source, what, options, calibration: None })
    }

    /// The design that it was made with.
    pub fn options(&self) -> &SurveyOptions {
        &self.options
    }

    fn design(&self) -> (&SurveyOptions, Option<&Calibration>) {
        (&self.options, self.calibration.as_deref())
    }

    /// The columns of the design and the calibration, and these.
    fn projection(&self, others: &[Input]) -> Result<Projection<'_>> {
        let (mut options, mut others) = (self.options.clone(), others.to_vec());
        others.extend(self.calibration.iter().flat_map(|calibration| calibration.terms.inputs()));
        Projection::new(&*self.source, self.what, others.iter_mut().chain(options.inputs()))
    }
}

impl Display for Survey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let SurveyOptions { weight, strata, cluster, fpc, replicates, .. } = &self.options;
        let calibrated = self.calibration.as_ref().map_or(vec![], |c| c.terms.inputs());
        f.write_str("Survey")?;
        let parts = [
            ("weight", weight.as_slice()),
            ("strata", strata),
            ("clusters", cluster),
            ("finite-population correction", fpc),
            ("replicates", replicates),
            ("calibrated on", &calibrated),
        ];
        for (label, inputs) in parts.into_iter().filter(|part| !part.1.is_empty()) {
            let mut names: Vec<_> = inputs.iter().map(|input| &input.name).collect();
            names.dedup();
            write!(f, "\n  {label}: {}", quoted(&names))?;
        }
        Ok(())
    }
}

impl Debug for Survey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}
