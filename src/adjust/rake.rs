//! Iterative proportional fitting (Rao 2000, section 2.2).
//!
//! A sweep scales the table's cells to each margin in turn. The limit meets every margin and keeps
//! all the table's other associations, which makes it the structure-preserving estimator, SPREE.

use crate::error::{Error, Result};
use crate::host::Host;

/// Groups of cells, each with the total that it is to have.
pub(crate) struct Margin<'a> {
    pub name: String,
    /// The group of each cell.
    pub groups: Vec<u32>,
    pub totals: Vec<f64>,
    /// A group's name, for messages.
    pub label: Box<dyn Fn(usize) -> String + 'a>,
}

/// Scales `cells` until each total is met to within the relative `tolerance`.
pub(crate) fn rake(
    mut cells: Vec<f64>,
    margins: &[Margin],
    tolerance: f64,
    most_sweeps: usize,
    host: &dyn Host,
) -> Result<Vec<f64>> {
    // A total of zero empties its cells for every margin.
    for margin in margins {
        for (cell, &group) in cells.iter_mut().zip(&margin.groups) {
            if margin.totals[group as usize] == 0.0 {
                *cell = 0.0;
            }
        }
    }
    check_reachable(&cells, margins, tolerance)?;

    let mut previous = f64::INFINITY;
    for _ in 0..most_sweeps {
        host.poll()?;
        let gap = margins.iter().map(|margin| margin.impose(&mut cells)).fold(0.0, f64::max);
        // Inside the tolerance, go on for as long as sweeps still gain digits.
        if gap <= tolerance && (gap < 1e-14 || gap > 0.95 * previous) {
            break;
        }
        previous = gap;
    }
    if !cells.iter().all(|cell| cell.is_finite()) {
        return Err(Error::overflow());
    }
    match margins.iter().map(|margin| margin.widest_gap(&cells)).collect::<Vec<_>>() {
        gaps if gaps.iter().all(|&(_, gap)| gap <= tolerance) => Ok(cells),
        gaps => Err(unmet(&cells, margins, &gaps, most_sweeps)),
    }
}

fn relative_gap(a: f64, b: f64) -> f64 {
    if a == b { 0.0 } else { (a - b).abs() / a.max(b) }
}

impl Margin<'_> {
    /// The same groups, with the totals that these cells give them.
    pub(super) fn of(&self, cells: &[f64]) -> Margin<'_> {
        let (name, groups) = (format!("{} of the survey's table", self.name), self.groups.clone());
        Margin { name, groups, totals: self.sums(cells), label: Box::new(&self.label) }
    }

    fn sums(&self, cells: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; self.totals.len()];
        for (cell, &group) in cells.iter().zip(&self.groups) {
            sums[group as usize] += cell;
        }
        sums
    }

    /// Scales the cells to these totals, and returns the widest gap that there was.
    fn impose(&self, cells: &mut [f64]) -> f64 {
        let (mut factors, mut widest) = (self.sums(cells), 0.0f64);
        for (factor, &total) in factors.iter_mut().zip(&self.totals) {
            widest = widest.max(relative_gap(*factor, total));
            *factor = if *factor > 0.0 { total / *factor } else { 1.0 };
        }
        for (cell, &group) in cells.iter_mut().zip(&self.groups) {
            *cell *= factors[group as usize];
        }
        widest
    }

    /// The group that is furthest from its total, and how far.
    fn widest_gap(&self, cells: &[f64]) -> (usize, f64) {
        let sums = self.sums(cells).into_iter().zip(&self.totals);
        let gaps = sums.map(|(sum, &total)| relative_gap(sum, total)).enumerate();
        gaps.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default()
    }
}

/// Finds what rules a solution out in one margin or in a pair. Subtler conflicts show as a failure
/// to converge.
fn check_reachable(cells: &[f64], margins: &[Margin], tolerance: f64) -> Result<()> {
    let pairs = || (0..margins.len()).flat_map(|b| (0..b).map(move |a| (&margins[a], &margins[b])));
    let conflict = |links: &dyn Fn(usize) -> bool| {
        pairs().find_map(|(a, b)| Some((&a.name, &b.name, imbalance(a, b, links, tolerance)?)))
    };
    if let Some((a, b, how)) = conflict(&|_| true) {
        return Err(Error::Model(format!(
            "the margins {a} and {b} disagree: {how}. Scale one to the other, or raise `tolerance` \
             if the difference is rounding"
        )));
    }
    for margin in margins {
        let mut groups = margin.sums(cells).into_iter().zip(&margin.totals);
        if let Some(group) = groups.position(|(sum, &total)| sum == 0.0 && total > 0.0) {
            return Err(Error::Model(format!(
                "the margin {} is unreachable: {} is to total {}, but its cells are all empty, or \
                 emptied by a zero in another margin",
                margin.name,
                (margin.label)(group),
                margin.totals[group],
            )));
        }
    }
    match conflict(&|cell| cells[cell] > 0.0) {
        Some((a, b, how)) => Err(Error::Model(format!(
            "empty cells make the margins {a} and {b} unreachable together: {how}"
        ))),
        None => Ok(()),
    }
}

/// The cells that pass `links` join groups of `a` to groups of `b`, and so cut the table into
/// blocks. Describes the first block to which the two margins give different totals.
fn imbalance(
    a: &Margin,
    b: &Margin,
    links: &dyn Fn(usize) -> bool,
    tolerance: f64,
) -> Option<String> {
    let offset = a.totals.len();
    let mut parents: Vec<_> = (0..offset + b.totals.len()).collect();
    let block = |parents: &mut [usize], mut group: usize| {
        while parents[group] != group {
            parents[group] = parents[parents[group]];
            group = parents[group];
        }
        group
    };
    for cell in (0..a.groups.len()).filter(|&cell| links(cell)) {
        let first = block(&mut parents, a.groups[cell] as usize);
        let second = block(&mut parents, offset + b.groups[cell] as usize);
        parents[first.max(second)] = first.min(second);
    }
    let mut totals = vec![[0.0; 2]; parents.len()];
    for (group, total) in a.totals.iter().chain(&b.totals).enumerate() {
        totals[block(&mut parents, group)][usize::from(group >= offset)] += total;
    }
    let group = totals.iter().position(|&[a, b]| relative_gap(a, b) > tolerance)?;
    let place = match group.checked_sub(offset) {
        _ if (0..parents.len()).all(|other| block(&mut parents, other) == group) => "table".into(),
        None => format!("part of the table that holds {}", (a.label)(group)),
        Some(group) => format!("part of the table that holds {}", (b.label)(group)),
    };
    let [first, second] = totals[group];
    Some(format!("the first gives the {place} a total of {first}, and the second {second}"))
}

fn unmet(cells: &[f64], margins: &[Margin], gaps: &[(usize, f64)], sweeps: usize) -> Error {
    let widest = margins.iter().zip(gaps).max_by(|a, b| a.1.1.total_cmp(&b.1.1));
    let worst = widest.map_or(String::new(), |(margin, &(group, gap))| {
        format!("{} of {} is off by {gap:.1e} of its total", (margin.label)(group), margin.name)
    });
    let names: Vec<_> = margins.iter().map(|margin| margin.name.as_str()).collect();
    let cause = match cells.contains(&0.0) {
        true => "Empty cells may make them unreachable",
        false => "They may disagree, or absent cells may make them unreachable",
    };
    Error::Convergence(format!(
        "the margins {} are not met together after {sweeps} iterations: {worst}. {cause}; if not, \
         raise `max_iterations`",
        names.join(" and ")
    ))
}
