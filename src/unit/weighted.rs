//! The survey-weighted coefficients of You and Rao (2002).
//!
//! The variances are those of the unweighted fit. With `w` a row's survey weight over its variance
//! scale, effects are predicted from the groups' weighted mean residuals, and `beta` solves
//!
//! ```text
//! sum(w x (y - x' beta - effect(beta))) = 0,    which is    sum(z (y - x' beta)) = 0,
//! ```
//!
//! where `z = w (x - c)` and, in a one-fold model, `c` is `gamma` times the area's weighted mean of
//! `x`. The first equation, for the intercept, is why the estimates benchmark themselves.

use faer::linalg::solvers::Solve;
use faer::{Mat, MatRef};

use super::effects::{Effects, Nesting, Place, Residual};
use super::nested_error::Components;
use super::sample::Sample;
use crate::error::{Error, Result};
use crate::mixed::{Coefficients, product};
use crate::moments::{Moments, Products};
use crate::numeric::cholesky::ordered_factor;
use crate::numeric::kernels::{add_cross_product, packed_len};

/// What takes the place of the unweighted fit's own.
pub(super) struct Weighted {
    pub coefficients: Coefficients,
    /// With the weighted means.
    pub moments: Moments,
    pub noise: Vec<f64>,
}

pub(super) fn fit(
    (sample, weights): (&Sample, &[f64]),
    (response, scales): (&[f64], Option<&[f64]>),
    components: &Components,
    nesting: &Nesting,
) -> Result<Weighted> {
    let scale = |row: usize| scales.map_or(1.0, |scales| scales[row]);
    let largest = weights.iter().copied().fold(0.0, f64::max);
    let weights: Vec<_> =
        (0..sample.len()).map(|row| weights[row] / largest / scale(row)).collect();
    let inverses: Vec<_> = weights.iter().map(|weight| weight.recip()).collect();
    let moments = sample.moments(response, Some(&inverses), Products::None);
    let totals: Vec<_> = moments.areas().map(|group| group.tally.weight).collect();
    let share = |row: usize| weights[row] / totals[sample.groups[row] as usize];
    let noise = sample.sum_by_group(|row| share(row).powi(2) * scale(row));
    let noise: Vec<_> = noise.iter().map(|&n| if n > 0.0 { n } else { f64::INFINITY }).collect();
    let residuals = noise.iter().map(|&noise| Residual { mean: 0.0, noise }).collect();
    let effects = Effects::new(components, nesting, residuals);

    // The covariates in an orthonormal basis, and the residuals of the unweighted fit.
    let unweighted = &components.fitted.coefficients;
    let (terms, fitted) = (unweighted.terms(), unweighted.regression());
    let centred = Mat::from_fn(sample.len(), terms, |row, term| match term {
        0 => 1.0,
        _ => sample.x[term - 1][row] - unweighted.origin(term),
    });
    let mut rows = product(centred.as_ref(), unweighted.root());
    drop(centred);
    let values = fitted.values(&sample.x, sample.len());
    rows.resize_with(sample.len(), terms + 1, |row, _| response[row] - values[row]);

    let mut instruments = Mat::zeros(sample.len(), terms);
    let mut of_groups = Mat::zeros(sample.group_count, terms);
    let mut of_areas = Mat::zeros(nesting.areas, terms);
    for j in 0..terms {
        let (x, z) = (rows.col_as_slice(j), instruments.col_as_slice_mut(j));
        let sums = sample.sum_by_group(|row| weights[row] * x[row]);
        let borrowed = borrowed(&sums, &totals, &effects, nesting);
        for (row, &group) in sample.groups.iter().enumerate() {
            z[row] = weights[row] * (x[row] - borrowed[group as usize]);
        }
        for (group, sum) in sample.sum_by_group(|row| z[row]).into_iter().enumerate() {
            of_groups[(group, j)] = sum;
            of_areas[(nesting.parents[group], j)] += sum;
        }
    }

    // The covariance matrix of the equations, in multiples of the unit variance.
    let mut products = vec![0.0; packed_len(terms)];
    add_cross_product(&mut products, instruments.as_ref(), scales);
    for (sums, ratio) in [(of_groups, components.subarea_ratio), (of_areas, components.ratio.value)]
    {
        add_cross_product(&mut products, sums.as_ref(), Some(&vec![ratio; sums.nrows()]));
    }
    let factor = ordered_factor(&products, terms, |_| 0.0);
    let equations = product(instruments.transpose(), rows.as_ref());
    let sides = Mat::from_fn(terms, terms + 1, |i, j| match j < terms {
        true => components.unit_variance.sqrt() * factor[(j, i)],
        false => equations[(i, terms)],
    });
    let change = solve(equations.subcols(0, terms), sides)?;
    Ok(Weighted { coefficients: unweighted.moved(change.as_ref()), moments, noise })
}

/// Each group's `c`, from its weighted sum of a covariate and its total weight.
fn borrowed(sums: &[f64], totals: &[f64], effects: &Effects, nesting: &Nesting) -> Vec<f64> {
    let places =
        (0..).zip(&nesting.parents).map(|(group, &area)| Place { area, group: Some(group) });
    let mut shared = vec![0.0; nesting.areas];
    for (place, sum) in places.clone().zip(sums) {
        shared[place.area] += (1.0 - effects.subarea_shrinkage(place)) * sum;
    }
    let of_group = |(place, (sum, total)): (Place, (&f64, &f64))| {
        (effects.subarea_shrinkage(place) * sum + effects.influence(place) * shared[place.area])
            / total
    };
    places.zip(sums.iter().zip(totals)).map(of_group).collect()
}

fn solve(matrix: MatRef<'_, f64>, mut sides: Mat<f64>) -> Result<Mat<f64>> {
    let factors = matrix.partial_piv_lu();
    let pivots = factors.U().diagonal().column_vector().iter().map(|pivot| pivot.abs());
    let least = pivots.fold(f64::INFINITY, f64::min);
    factors.solve_in_place(sides.as_mut());
    match least > 1e-11 * matrix.norm_max() && sides.is_all_finite() {
        true => Ok(sides),
        false => Err(Error::Model(
            "the weights differ by so many orders of magnitude that the coefficients cannot be \
             computed; look for a placeholder among them"
                .into(),
        )),
    }
}
