//! Sparse symmetric matrices of one pattern: solutions, determinants and the inverse's diagonal.

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::matmul::matmul;
use faer::linalg::triangular_inverse::invert_lower_triangular;
use faer::sparse::linalg::SupernodalThreshold;
use faer::sparse::linalg::cholesky::supernodal::SupernodalLltRef;
use faer::sparse::linalg::cholesky::{
    CholeskySymbolicParams, LltRef, SymbolicCholesky, SymbolicCholeskyRaw, SymmetricOrdering,
    factorize_symbolic_cholesky,
};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMat};
use faer::{Accum, Conj, Mat, MatMut, Par, Side};

use crate::error::{Error, Result};

/// The entries that a Cholesky factor may have, 2 GB of them.
const MOST_ENTRIES: usize = 250_000_000;

#[derive(Debug)]
pub(crate) struct Pattern {
    upper: SymbolicSparseColMat<usize>,
    symbolic: SymbolicCholesky<usize>,
}

impl Pattern {
    /// The entries `(column, row)` of the upper triangle are sorted and distinct.
    pub fn new(order: usize, entries: &[(usize, usize)]) -> Result<Self> {
        let starts = (0..=order).map(|j| entries.partition_point(|entry| entry.0 < j)).collect();
        let rows = entries.iter().map(|entry| entry.1).collect();
        let upper = SymbolicSparseColMat::new_checked(order, order, starts, None, rows);
        let params = CholeskySymbolicParams {
            supernodal_flop_ratio_threshold: SupernodalThreshold::FORCE_SUPERNODAL,
            ..Default::default()
        };
        match factorize_symbolic_cholesky(
            upper.as_ref(),
            Side::Upper,
            SymmetricOrdering::Amd,
            params,
        ) {
            Ok(symbolic) if symbolic.len_val() <= MOST_ENTRIES => Ok(Self { upper, symbolic }),
            _ => Err(too_dense()),
        }
    }

    /// Of the matrix with these values at the entries, if it is positive definite.
    pub fn factor(&self, entries: &[f64]) -> Option<Factor<'_>> {
        let mut values = vec![0.0; self.symbolic.len_val()];
        let room = self.symbolic.factorize_numeric_llt_scratch::<f64>(Par::Seq, Default::default());
        let factored = self.symbolic.factorize_numeric_llt(
            &mut values,
            SparseColMatRef::new(self.upper.as_ref(), entries),
            Side::Upper,
            Default::default(),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(room)),
            Default::default(),
        );
        factored.is_ok().then_some(Factor { symbolic: &self.symbolic, values })
    }
}

pub(crate) fn too_dense() -> Error {
    Error::Model("the areas have too many neighbours, or too distant ones, to fit in memory".into())
}

pub(crate) struct Factor<'a> {
    symbolic: &'a SymbolicCholesky<usize>,
    values: Vec<f64>,
}

impl Factor<'_> {
    fn blocks(&self) -> SupernodalLltRef<'_, usize, f64> {
        match self.symbolic.raw() {
            SymbolicCholeskyRaw::Supernodal(blocks) => SupernodalLltRef::new(blocks, &self.values),
            SymbolicCholeskyRaw::Simplicial(_) => unreachable!("supernodes were asked for"),
        }
    }

    pub fn solve(&self, sides: MatMut<'_, f64>) {
        let mut room =
            MemBuffer::new(self.symbolic.solve_in_place_scratch::<f64>(sides.ncols(), Par::Seq));
        let factor = LltRef::new(self.symbolic, &self.values);
        factor.solve_in_place_with_conj(Conj::No, sides, Par::Seq, MemStack::new(&mut room));
    }

    pub fn log_determinant(&self) -> f64 {
        let blocks =
            (0..self.blocks().symbolic().n_supernodes()).map(|s| self.blocks().supernode(s).val());
        blocks.flat_map(|block| (0..block.ncols()).map(move |j| 2.0 * block[(j, j)].ln())).sum()
    }

    /// By the recursion of Takahashi, Fagan and Chen (1973), which needs the inverse `Z` only where
    /// the factor has entries. With `J` a block's columns, `I` its later rows and `Y = L_IJ L_JJ^-1`,
    /// `Z_IJ = -Z_II Y` and `Z_JJ = (L_JJ L_JJ')^-1 - Y' Z_IJ`.
    pub fn inverse_diagonal(&self) -> Vec<f64> {
        let (blocks, order) = (self.blocks(), self.symbolic.nrows());
        let mut inverse = vec![Mat::<f64>::new(); blocks.symbolic().n_supernodes()];
        let (mut owners, mut places, mut diagonal) =
            (vec![0; order], vec![0; order], vec![0.0; order]);
        for s in (0..inverse.len()).rev() {
            let block = blocks.supernode(s);
            let (start, rows, width) = (block.start(), block.pattern(), block.val().ncols());
            owners[start..start + width].fill(s);

            let (mut later, mut mapped) = (Mat::zeros(rows.len(), rows.len()), None);
            for (j, &column) in rows.iter().enumerate() {
                let owner = blocks.supernode(owners[column]);
                if mapped.replace(owner.start()) != Some(owner.start()) {
                    let own = owner.start()..owner.start() + owner.val().ncols();
                    own.chain(owner.pattern().iter().copied())
                        .zip(0..)
                        .for_each(|(r, p)| places[r] = p);
                }
                let known = inverse[owners[column]].col_as_slice(column - owner.start());
                for (i, &row) in rows.iter().enumerate().skip(j) {
                    (later[(i, j)], later[(j, i)]) = (known[places[row]], known[places[row]]);
                }
            }

            let ((top, below), mut inverted) =
                (block.val().split_at_row(width), Mat::zeros(width, width));
            invert_lower_triangular(inverted.as_mut(), top, Par::Seq);
            let (mut y, mut z) =
                (Mat::zeros(rows.len(), width), Mat::zeros(width + rows.len(), width));
            let (mut own, mut shared) = z.as_mut().split_at_row_mut(width);
            matmul(&mut y, Accum::Replace, below, &inverted, 1.0, Par::Seq);
            matmul(&mut shared, Accum::Replace, &later, &y, -1.0, Par::Seq);
            matmul(&mut own, Accum::Replace, inverted.transpose(), &inverted, 1.0, Par::Seq);
            matmul(&mut own, Accum::Add, y.transpose(), &shared, -1.0, Par::Seq);
            (0..width).for_each(|j| diagonal[start + j] = z[(j, j)]);
            inverse[s] = z;
        }
        match self.symbolic.perm() {
            Some(order) => order.arrays().1.iter().map(|&place| diagonal[place]).collect(),
            None => diagonal,
        }
    }
}
