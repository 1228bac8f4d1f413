//! How a sample was drawn.

use bon::Builder;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::frame::options::{Input, Nulls, Options, inputs, refuse_unless};
use crate::survey::design::SingleCluster;
use crate::survey::replicates::ReplicateMethod;

/// A sample's design: its strata and clusters, or else its replicate weights.
#[derive(Clone, Debug, Default, PartialEq, Builder, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SurveyOptions {
    /// The sampling weights. Without them every row has the weight 1.
    #[builder(into)]
    pub weight: Option<Input>,
    /// The columns that together give the first-stage stratum.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    pub strata: Vec<Input>,
    /// A column for each stage. Codes may repeat between strata. With none, rows were drawn singly.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    pub cluster: Vec<Input>,
    /// A column for each stage, from the first: the number of units that there were to draw from or,
    /// if no value exceeds 1, the share drawn. A stage without one is taken as with replacement.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    pub fpc: Vec<Input>,
    /// What is done about a stratum with one cluster.
    #[builder(default)]
    pub single_cluster: SingleCluster,
    /// Columns of replicate weights, each complete with the sampling weight.
    #[builder(default, with = |x: impl IntoIterator<Item = impl Into<Input>>| inputs(x))]
    pub replicates: Vec<Input>,
    /// How they were made.
    pub replicate_method: Option<ReplicateMethod>,
    /// The factor on each replicate's squared deviation, or one for all, in place of the method's.
    #[builder(default, into)]
    pub replicate_scale: Vec<f64>,
    /// Fay's factor, from 0 to below 1.
    pub rho: Option<f64>,
    /// What happens to incomplete rows. Dropped ones keep their clusters in the design.
    #[builder(default)]
    pub nulls: Nulls,
}

impl Options for SurveyOptions {
    fn inputs(&mut self) -> Vec<&mut Input> {
        let Self { weight, strata, cluster, fpc, replicates, .. } = self;
        weight.iter_mut().chain(strata).chain(cluster).chain(fpc).chain(replicates).collect()
    }

    fn check(&self) -> Result<()> {
        if self.replicates.is_empty() {
            let given = [
                ("replicate_method", self.replicate_method.is_some()),
                ("replicate_scale", !self.replicate_scale.is_empty()),
                ("rho", self.rho.is_some()),
            ];
            refuse_unless(false, &given, "without `replicates`")?;
            if self.weight.is_none() && !self.fpc.is_empty() {
                return Err(Error::option(
                    "weight",
                    "is needed beside `fpc`, from which it is not derived",
                ));
            }
            return match self.fpc.len() > self.cluster.len().max(1) {
                true => Err(Error::option("fpc", "has more columns than `cluster` has stages")),
                false => Ok(()),
            };
        }
        let given = [
            ("strata", !self.strata.is_empty()),
            ("cluster", !self.cluster.is_empty()),
            ("fpc", !self.fpc.is_empty()),
            ("single_cluster", self.single_cluster != SingleCluster::Error),
        ];
        refuse_unless(false, &given, "with `replicates`, which hold the design themselves")?;
        let is_fay =
            self.replicate_method == Some(ReplicateMethod::Fay) && self.replicate_scale.is_empty();
        refuse_unless(
            is_fay,
            &[("rho", self.rho.is_some())],
            "except to the scale of Fay's method",
        )?;
        if self.weight.is_none() {
            return Err(Error::option("weight", "is needed beside `replicates`"));
        } else if self.replicates.len() < 2 {
            return Err(Error::option("replicates", "must name at least two columns"));
        } else if self.rho.is_some_and(|rho| !(0.0..1.0).contains(&rho)) {
            return Err(Error::option("rho", "must be at least 0 and less than 1"));
        }
        self.replicate_scales().map(drop)
    }
}

impl SurveyOptions {
    /// The cluster columns that matter. Stages after one with replacement add nothing.
    pub(super) fn stages(&self) -> &[Input] {
        &self.cluster[..self.cluster.len().min(self.fpc.len() + 1)]
    }

    pub(super) fn replicate_scales(&self) -> Result<Vec<f64>> {
        let count = self.replicates.len();
        let scales = match (self.replicate_scale.as_slice(), self.replicate_method) {
            ([], None) => {
                let problem = "is needed: `jk1`, `jkn`, `brr`, `fay`, `bootstrap` or `sdr`";
                return Err(Error::option("replicate_method", problem));
            }
            ([], Some(method)) => match method.scale(count, self.rho) {
                Some(scale) => vec![scale; count],
                None if method == ReplicateMethod::Fay => {
                    return Err(Error::option("rho", "is needed by Fay's method"));
                }
                None => {
                    let problem = "is needed by `jkn`: for each replicate (n - 1) / n, where its \
                                   stratum has n clusters";
                    return Err(Error::option("replicate_scale", problem));
                }
            },
            (&[scale], _) => vec![scale; count],
            (scales, _) => scales.to_vec(),
        };
        match scales.len() == count && scales.iter().all(|scale| (0.0..f64::MAX).contains(scale)) {
            true => Ok(scales),
            false => Err(Error::option(
                "replicate_scale",
                format!("must be one number or {count}, one for each replicate, and none negative"),
            )),
        }
    }
}
