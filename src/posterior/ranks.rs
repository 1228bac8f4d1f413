//! Ranks, ordered means (Wright, Stern and Cressie 2003) and triple-goal estimates (Shen and Louis 1998).

use super::marginal::moments;
use crate::error::Result;
use crate::host::Host;
use crate::numeric::parallel::map_polling;

pub(crate) const COLUMNS: [&str; 6] =
    ["rank", "mean_rank", "lower", "upper", "ordered_mean", "triple_goal"];

/// Those figures, from each area's draws. The least value has the rank 1, and ties share theirs.
pub(crate) fn ranks(draws: &[&[f64]], level: f64, host: &dyn Host) -> Result<Vec<[f64; 6]>> {
    let (areas, count) = (draws.len(), draws.first().map_or(0, |draws| draws.len()));
    let ordered = |s: usize| {
        let mut order: Vec<_> = (0..areas as u32).collect();
        order.sort_by(|&a, &b| draws[a as usize][s].total_cmp(&draws[b as usize][s]));
        order
    };
    let (mut ranks, mut ordered_means) = (vec![Vec::with_capacity(count); areas], vec![0.0; areas]);
    for (s, order) in map_polling(count, ordered, host)?.into_iter().enumerate() {
        let (value, mut place) = (|area: u32| draws[area as usize][s], 0);
        for tied in order.chunk_by(|&a, &b| value(a) == value(b)) {
            let rank = place as f64 + (tied.len() + 1) as f64 / 2.0;
            for &area in tied {
                ranks[area as usize].push(rank);
                ordered_means[place] += value(area) / count as f64;
                place += 1;
            }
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
