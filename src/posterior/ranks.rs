//! Ranks, ordered means (Wright, Stern and Cressie 2003) and triple-goal estimates (Shen and Louis 1998).

use super::marginal::moments;
use crate::error::Result;
use crate::host::Host;
use crate::numeric::parallel::map_polling;

pub(crate) const COLUMNS: [&str; 6] =
    ["rank", "mean_rank", "lower", "upper", "ordered_mean", "triple_goal"];

/// Those figures, from each area's draws. The least value has the rank 1.
pub(crate) fn ranks(draws: &[&[f64]], level: f64, host: &dyn Host) -> Result<Vec<[f64; 6]>> {
    let (areas, count) = (draws.len(), draws.first().map_or(0, |draws| draws.len()));
    let ordered = |s: usize| {
        let mut order: Vec<_> = (0..areas as u32).collect();
        order.sort_by(|&a, &b| draws[a as usize][s].total_cmp(&draws[b as usize][s]));
        order
    };
    let (mut ranks, mut ordered_means) = (vec![Vec::with_capacity(count); areas], vec![0.0; areas]);
    for (s, order) in map_polling(count, ordered, host)?.into_iter().enumerate() {
        for (place, area) in order.into_iter().enumerate() {
            ranks[area as usize].push(place as f64 + 1.0);
            ordered_means[place] += draws[area as usize][s] / count as f64;
        }
    }
    let mut pooled = draws.concat();
    pooled.sort_unstable_by(f64::total_cmp);
    let means: Vec<_> = ranks.iter().map(|ranks| moments(ranks).0).collect();
    let (mut order, mut figures): (Vec<_>, _) = ((0..areas).collect(), vec![[0.0; 6]; areas]);
    order.sort_by(|&a, &b| means[a].total_cmp(&means[b]));
    for (place, area) in order.into_iter().enumerate() {
        ranks[area].sort_unstable_by(f64::total_cmp);
        let outside = ((1.0 - level) / 2.0 * count as f64) as usize;
        let (lower, upper) = (ranks[area][outside], ranks[area][count - 1 - outside]);
        // The quantile (2 rank - 1) / 2m of the areas' mean posterior distribution.
        let triple_goal = pooled[place * count + count / 2];
        figures[area] =
            [place as f64 + 1.0, means[area], lower, upper, ordered_means[place], triple_goal];
    }
    Ok(figures)
}
