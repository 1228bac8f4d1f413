//! The standardised model, and the way back to the user's units.

use faer::{Col, Mat, RowRef};

use crate::error::{Error, Result};
use crate::mixed::product;
use crate::posterior::marginal::moments;
use crate::unit::clustered::Clustered;

/// An area's covariate on one of its coefficients.
#[derive(Clone, Copy)]
pub(crate) struct Modifier {
    /// Both are places among the terms.
    pub coefficient: usize,
    pub covariate: usize,
}

/// An area's standardised sufficient statistics. Matrices are flat, and by column.
pub(super) struct Area {
    pub count: f64,
    /// `X'X`, `X'y` and `y'y`.
    pub xx: Vec<f64>,
    pub xy: Vec<f64>,
    pub yy: f64,
    pub z: Vec<f64>,
}

impl Area {
    /// Of two columns, where the response follows the `terms`.
    pub fn product(&self, terms: usize, i: usize, j: usize) -> f64 {
        match (i.max(j) < terms, i.min(j) < terms) {
            (true, _) => self.xx[i * terms + j],
            (false, true) => self.xy[i.min(j)],
            (false, false) => self.yy,
        }
    }
}

pub(super) struct Design {
    /// The number of an area's coefficients.
    pub terms: usize,
    /// Those of `gamma`: the terms, and then the modifiers.
    pub names: Vec<String>,
    modifiers: Vec<Modifier>,
    /// The standard deviation of each term, and 1 for the intercept.
    scales: Vec<f64>,
    /// The mean and the standard deviation of the response.
    pub centre: f64,
    pub unit: f64,
    /// From the user's coefficients to standardised ones, times `unit`, and back.
    pub forward: Mat<f64>,
    pub back: Mat<f64>,
    /// From the standardised `gamma` to the user's, whose intercept is `centre` more.
    pub to_user: Mat<f64>,
    pub areas: Vec<Area>,
}

impl Design {
    pub fn new(data: &Clustered, terms: usize, modifiers: Vec<Modifier>) -> Result<Self> {
        let (count, (centre, variance)) = (data.y.len(), moments(&data.y));
        let name = |m: &Modifier| match m.coefficient {
            0 => data.terms[m.covariate].clone(),
            term => format!("{}:{}", data.terms[term], data.terms[m.covariate]),
        };
        let names: Vec<_> =
            data.terms[..terms].iter().cloned().chain(modifiers.iter().map(name)).collect();
        // The rows of the fixed part show any collinearity.
        let raw = |j: usize| data.x.col_as_slice(j).iter().map(move |x| x + data.origin[j]);
        let crossed = modifiers.iter().map(|m| {
            raw(m.coefficient).zip(data.x.col_as_slice(m.covariate)).map(|(x, z)| x * z).collect()
        });
        let columns: Vec<Vec<f64>> = (1..terms).map(|j| raw(j).collect()).chain(crossed).collect();
        Clustered::new(names.clone(), &columns, data.y.clone(), data.ends.clone()).basis()?;
        if variance == 0.0 {
            return Err(Error::Model("the unit variance is zero: the response is constant".into()));
        }

        let scales: Vec<_> =
            data.x.col_iter().map(|column| column.norm_l2() / (count as f64).sqrt()).collect();
        let (unit, origin) = (variance.sqrt(), &data.origin);
        let forward = Mat::from_fn(terms, terms, |i, j| {
            if i == j { scales[j] } else { f64::from(i == 0) * origin[j] }
        });
        let back = Mat::from_fn(
            terms,
            terms,
            |i, j| if i == j { 1.0 } else { -f64::from(i == 0) * origin[j] } / scales[j],
        );
        let mut to_user = Mat::zeros(names.len(), names.len());
        to_user.submatrix_mut(0, 0, terms, terms).copy_from(&back * unit);
        for (k, m) in (terms..).zip(&modifiers) {
            to_user[(k, k)] = unit / scales[m.covariate] / forward.col(m.coefficient).norm_l2();
            to_user[(m.coefficient, k)] = -origin[m.covariate] * to_user[(k, k)];
        }
        let mut design = Self {
            terms,
            names,
            modifiers,
            scales,
            centre,
            unit,
            forward,
            back,
            to_user,
            areas: vec![],
        };
        let area = |(area, range): (usize, std::ops::Range<usize>)| {
            let rows = Mat::from_fn(range.len(), terms + 1, |i, j| match j < terms {
                true => data.x[(range.start + i, j)] / design.scales[j],
                false => (data.y[range.start + i] - centre) / unit,
            });
            let (products, z) = (
                product(rows.transpose(), rows.as_ref()),
                design.area_matrix(data.rows(area).row(0)),
            );
            let flat = |matrix: faer::MatRef<f64>| {
                matrix.col_iter().flat_map(|c| c.iter().copied()).collect()
            };
            let (xx, xy) = (
                flat(products.submatrix(0, 0, terms, terms)),
                flat(products.submatrix(0, terms, terms, 1)),
            );
            Area {
                count: range.len() as f64,
                xx,
                xy,
                yy: products[(terms, terms)],
                z: flat(z.as_ref()),
            }
        };
        design.areas = data.ranges().enumerate().map(area).collect();
        Ok(design)
    }

    /// The units' terms in a row of all terms.
    pub fn standardised(&self, row: RowRef<'_, f64>) -> Col<f64> {
        Col::from_fn(self.terms, |j| row[j] / self.scales[j])
    }

    /// The standardised `Z` of the area of such a row.
    pub fn area_matrix(&self, row: RowRef<'_, f64>) -> Mat<f64> {
        Mat::from_fn(self.terms, self.names.len(), |i, k| {
            match k.checked_sub(self.terms).map(|k| self.modifiers[k]) {
                None => f64::from(i == k),
                Some(Modifier { coefficient, covariate }) => {
                    let direction = self.forward.col(coefficient);
                    row[covariate] / self.scales[covariate] * direction[i] / direction.norm_l2()
                }
            }
        })
    }
}
