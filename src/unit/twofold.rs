//! The two-fold model, in which subareas have effects of their own within their areas.
//!
//! ```text
//! y_ijk = x_ijk' beta + v_i + u_ij + e_ijk
//! ```
//!
//! Given `sigma_u^2 / sigma_e^2`, the subareas' means are independent values of known relative
//! variance within their areas, so the model is a one-fold one. That ratio is searched for outside.

use super::effects::Nesting;
use super::nested_error::{Components, NestedErrorMethod};
use crate::error::{Error, Result, Warning};
use crate::host::Host;
use crate::moments::Moments;
use crate::numeric::minimum::smooth_minimum;

/// The ratio is `sinh(place)^2` times the noise of an average subarea's mean.
const PLACES: (f64, f64) = (0.0, 15.0);

/// `moments` are by subarea, and `near` is a guess at the subarea ratio.
pub(super) fn fit(
    moments: &Moments,
    nesting: &Nesting,
    terms: &[String],
    method: NestedErrorMethod,
    near: Option<f64>,
    host: &dyn Host,
) -> Result<Components> {
    let subareas = moments.areas().filter(|subarea| subarea.tally.count > 0).count();
    let noise = subareas as f64 / moments.areas().map(|subarea| subarea.tally.weight).sum::<f64>();
    let mut iterations = 0;
    let mut fit_at = |place: f64| -> Result<Components> {
        let subarea_ratio = noise * place.sinh().powi(2);
        let areas = moments.regrouped(&nesting.parents, nesting.areas, subarea_ratio);
        let components = Components::fit(&areas, terms, method, host)?;
        iterations += components.fitted.iterations;
        Ok(Components { subarea_ratio, ..components })
    };
    let near = near.map(|ratio| (ratio / noise).sqrt().asinh());
    let mut deviances = (f64::INFINITY, f64::NEG_INFINITY);
    let deviance = |place| {
        let deviance = -2.0 * fit_at(place)?.fitted.log_likelihood;
        deviances = (deviances.0.min(deviance), deviances.1.max(deviance));
        Ok(deviance)
    };
    let place = smooth_minimum(deviance, PLACES, near)?;
    let mut components = fit_at(place)?;
    if near.is_none() {
        check_identified(moments, nesting, deviances.1 - deviances.0)?;
    }
    if place == PLACES.1 {
        let problem = "the unit variance goes to zero: the response hardly varies within subareas";
        return Err(Error::Convergence(problem.into()));
    }

    let Components { fitted, unit_variance, ratio, subarea_ratio } = &mut components;
    fitted.parameters.insert(1, ("subarea_variance".into(), *subarea_ratio * *unit_variance));
    let levels = [("area", ratio.value), ("subarea", *subarea_ratio)].into_iter();
    fitted.warnings = levels.filter(|l| l.1 == 0.0).map(|l| Warning::ZeroComponent(l.0)).collect();
    (fitted.on_boundary, fitted.iterations) = (!fitted.warnings.is_empty(), iterations);
    Ok(components)
}

/// `variation` is how much the deviance changed over the whole range.
fn check_identified(moments: &Moments, nesting: &Nesting, variation: f64) -> Result<()> {
    let mut subareas = vec![0; nesting.areas];
    for (&area, subarea) in nesting.parents.iter().zip(moments.areas()) {
        subareas[area] += usize::from(subarea.tally.count > 0);
    }
    let reason = if subareas.iter().all(|&count| count < 2) {
        "no area has two sampled subareas"
    } else if moments.areas().all(|subarea| subarea.tally.count < 2) {
        "no subarea has two sampled units"
    } else if variation < 1e-6 {
        "the covariates account for all differences between subareas"
    } else {
        return Ok(());
    };
    Err(Error::Model(format!(
        "the subarea variance cannot be told from the others, since {reason}; leave out `subarea`"
    )))
}
