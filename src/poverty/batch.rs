//! Some of the census's units, in the order of their cells.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, Par};

use super::sums::{ONES, PerUnit, RUN};
use crate::mixed::Linear;
use crate::numeric::kernels::vectorised;
use crate::numeric::parallel::pieces;
use crate::numeric::sorting::sort_by_code;
use crate::unit::effects::Place;
use crate::unit::model::Predictor;

/// Gives a column for each term after the intercept, in some of the rows.
type Terms<'a> = &'a dyn Fn(Range<usize>) -> Vec<Vec<f64>>;

/// Units in the order in which they came.
pub(crate) struct Rows<'a> {
    /// Each one's cell, of which there are `cell_count`.
    pub cells: Vec<u32>,
    pub cell_count: usize,
    /// Under the linked method, each one's row in the sample if it has one.
    pub linked: Vec<Option<u32>>,
    pub x: Terms<'a>,
    pub variance_x: Terms<'a>,
    pub scales: Option<Vec<f64>>,
    pub weights: Option<Vec<f64>>,
    pub lines: Vec<PerUnit<Vec<f64>>>,
}

/// At most [`RUN`] units of one cell, of which all or none are in the sample.
#[derive(Clone)]
pub(super) struct Run {
    pub cell: usize,
    pub place: Place,
    pub units: Range<usize>,
    pub linked: bool,
}

pub(crate) struct Batch {
    pub(super) runs: Vec<Run>,
    /// The number of its first unit in the census.
    pub(super) start: u64,
    /// Each unit's number after that.
    pub(super) order: Vec<u32>,
    linked: Vec<u32>,
    x: Regressors,
    variance_x: Regressors,
    scales: Option<Vec<f64>>,
    weights: Option<Vec<f64>>,
    lines: Vec<PerUnit<Vec<f64>>>,
}

/// What it takes to evaluate each predictor's regression.
struct Regressors {
    /// The regressions' own values if they are few, and otherwise the centred terms and a 1.
    columns: Mat<f64>,
    /// For the latter, a column for each regression.
    coefficients: Option<Mat<f64>>,
}

/// The regressions that are evaluated together, so that the terms are read once for all of them.
const TOGETHER: usize = 8;

/// Room for some regressions' values in one run: those of the means, and those of the variances.
#[derive(Default)]
pub(super) struct Evaluated([Values; 2]);

#[derive(Default)]
struct Values {
    /// The run's units and the regressions that are here.
    units: Range<usize>,
    regressions: Range<usize>,
    values: Vec<f64>,
}

impl Regressors {
    /// `places` are where the units go.
    fn new(terms: Terms, regressions: &[&Linear], places: &[u32], evaluate: bool) -> Self {
        let origin = regressions.first().map_or(&[][..], |regression| &regression.origin);
        let (width, evaluated) = (origin.len(), evaluate || regressions.len() <= origin.len());
        let mut columns =
            Mat::ones(places.len(), if evaluated { regressions.len() } else { width + 1 });
        for block in pieces(0..if columns.ncols() == 0 { 0 } else { places.len() }, 2 * RUN) {
            let mut values = terms(block.clone());
            if evaluated {
                values = regressions.iter().map(|r| r.values(&values, block.len())).collect();
            }
            for (j, values) in values.into_iter().enumerate() {
                let (column, origin) =
                    (columns.col_as_slice_mut(j), if evaluated { 0.0 } else { origin[j] });
                let pairs = places[block.clone()].iter().zip(values);
                pairs.for_each(|(&place, value)| column[place as usize] = value - origin);
            }
        }
        let entry = |j: usize, k: usize| {
            regressions[k]
                .slopes
                .get(j)
                .copied()
                .unwrap_or_else(|| regressions[k].at(|j, own| origin[j] - own))
        };
        Self {
            columns,
            coefficients: (!evaluated).then(|| Mat::from_fn(width + 1, regressions.len(), entry)),
        }
    }

    fn values<'a>(&'a self, index: usize, units: Range<usize>, room: &'a mut Values) -> &'a [f64] {
        let len = units.len();
        let Some(coefficients) = &self.coefficients else {
            return &self.columns.col_as_slice(index)[units];
        };
        if room.units != units || !room.regressions.contains(&index) {
            (room.units, room.regressions) =
                (units.clone(), index..coefficients.ncols().min(index + TOGETHER));
            room.values.resize(units.len() * room.regressions.len(), 0.0);
            let values = MatMut::from_column_major_slice_mut(
                &mut room.values,
                units.len(),
                room.regressions.len(),
            );
            let (terms, coefficients) =
                (self.columns.get(units, ..), coefficients.get(.., room.regressions.clone()));
            matmul(values, Accum::Replace, terms, coefficients, 1.0, Par::Seq);
        }
        &room.values[(index - room.regressions.start) * len..][..len]
    }
}

impl Batch {
    /// Its cells are those of the `rows` until it is [located](Self::locate).
    pub fn new(rows: Rows, predictors: &[&Predictor], evaluate: bool) -> Self {
        let Rows { mut cells, cell_count, linked, x, variance_x, scales, weights, lines } = rows;
        cells.iter_mut().for_each(|cell| *cell *= 2);
        cells.iter_mut().zip(&linked).for_each(|(cell, row)| *cell += u32::from(row.is_some()));
        let (ends, order) = sort_by_code(&cells, 2 * cell_count);
        let (mut runs, mut start) = (Vec::new(), 0);
        for (code, end) in ends.into_iter().enumerate() {
            let (cell, place, linked) = (code / 2, Place { area: 0, group: None }, code % 2 == 1);
            let length = (end - start).div_ceil((end - start).div_ceil(RUN).max(1)).max(1);
            let units = pieces(start..end, length.next_multiple_of(32));
            runs.extend(units.map(|units| Run { cell, place, units, linked }));
            start = end;
        }

        let mut places = cells;
        (0..).zip(&order).for_each(|(place, &unit)| places[unit as usize] = place);
        let units = || order.iter().map(|&unit| unit as usize);
        let gather = |values: Vec<f64>| units().map(|unit| values[unit]).collect();
        let means: Vec<_> = predictors.iter().map(|predictor| &predictor.regression).collect();
        let alphas = predictors.iter().filter_map(|predictor| predictor.alpha.as_ref());
        let variances: Vec<_> = alphas.map(|alpha| &alpha.regression).collect();
        Self {
            runs,
            start: 0,
            linked: units().take(linked.len()).map(|unit| linked[unit].unwrap_or(0)).collect(),
            x: Regressors::new(x, &means, &places, evaluate),
            variance_x: Regressors::new(variance_x, &variances, &places, evaluate),
            scales: scales.map(gather),
            weights: weights.map(gather),
            lines: lines.iter().map(|line| line.gather(units())).collect(),
            order,
        }
    }

    /// Places it in the census: after `start` units, and with each cell's number and place there.
    pub fn locate(&mut self, start: u64, cell: impl Fn(usize) -> (usize, Place)) {
        self.start = start;
        self.runs.iter_mut().for_each(|run| (run.cell, run.place) = cell(run.cell));
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    /// The rows in the sample of its units that have one.
    pub fn linked_rows(&self) -> impl Iterator<Item = usize> {
        self.runs.iter().filter(|run| run.linked).flat_map(|run| self.sample_rows(run))
    }

    pub(super) fn sample_rows(&self, run: &Run) -> impl Iterator<Item = usize> + use<'_> {
        self.linked[run.units.clone()].iter().map(|&row| row as usize)
    }

    pub(super) fn is_weighted(&self) -> bool {
        self.weights.is_some()
    }

    pub(super) fn weights(&self, run: &Run) -> &[f64] {
        self.weights.as_ref().map_or(&ONES[..run.units.len()], |all| &all[run.units.clone()])
    }

    pub(super) fn lines(&self, run: &Run) -> Vec<PerUnit<&[f64]>> {
        self.lines.iter().map(|line| line.slice(run.units.clone())).collect()
    }

    /// The units' fitted values and the standard deviations of their errors, under the predictor with
    /// this index. The room serves one batch.
    pub(super) fn describe<'a>(
        &'a self,
        run: &Run,
        (index, predictor): (usize, &Predictor),
        Evaluated([of_means, of_variances]): &'a mut Evaluated,
        sds: &'a mut [f64],
    ) -> (&'a [f64], PerUnit<&'a [f64]>) {
        let fitted = self.x.values(index, run.units.clone(), of_means);
        match (&predictor.alpha, &self.scales) {
            (Some(alpha), _) => {
                sds.copy_from_slice(self.variance_x.values(index, run.units.clone(), of_variances));
                alpha.to_scales(sds);
            }
            (None, Some(scales)) => sds.copy_from_slice(&scales[run.units.clone()]),
            (None, None) => return (fitted, PerUnit::Same(predictor.unit_variance.sqrt())),
        }
        vectorised(
            #[inline(always)]
            || sds.iter_mut().for_each(|scale| *scale = (*scale * predictor.unit_variance).sqrt()),
        );
        (fitted, PerUnit::Each(sds))
    }
}
