//! A pass over a census that is spread over a cluster.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::census::{CensusReader, Columns};
use crate::error::Result;
use crate::frame::keys::Keys;
use crate::frame::task::Cluster;
use crate::poverty::{Round, Tallies};

pub(crate) const CENSUS_TASK: &str = "census";

/// `R` is a round, or a reference to one.
#[derive(Serialize, Deserialize)]
struct Request<'a, R> {
    columns: Cow<'a, Columns>,
    /// The cells of earlier passes. Their order numbers the areas that have no sample, and so
    /// settles the effects that a replicate draws for those.
    seen: Cow<'a, Keys>,
    round: R,
}

/// Of one partition.
#[derive(Serialize, Deserialize)]
struct Reply {
    cells: Keys,
    tallies: Tallies,
    dropped: u64,
    /// The sample's rows that it has.
    found: Vec<usize>,
}

impl CensusReader<'_> {
    pub(super) fn gather(&mut self, cluster: &dyn Cluster, round: &Round) -> Result<Tallies> {
        let Self { projection, columns, cells, .. } = self;
        let (mut tallies, seen) = (Tallies::new(round), Cow::Owned(cells.keys.clone()));
        let request = Request { columns: Cow::Borrowed(columns), seen, round };
        cells.restart();
        projection.gather(cluster, (CENSUS_TASK, &request), |reply: Reply| {
            tallies.merge(&reply.tallies, &cells.absorb(reply.cells));
            cells.note(reply.dropped, reply.found.into_iter(), columns)
        })?;
        Ok(tallies)
    }
}

/// What an executor does with a request.
#[cfg(feature = "python")]
pub(crate) fn reply_of_census(
    source: &dyn crate::frame::source::Source,
    partition: u64,
    request: &[u8],
    host: &dyn crate::host::Host,
) -> Result<Vec<u8>> {
    use crate::frame::stored::{decode, encode};

    let Request::<Round> { columns, seen, round } = decode(request)?;
    let own = super::IndicatorOptions::default();
    let mut reader = CensusReader::new(source, columns.into_owned(), &own)?;
    reader.resume(&seen, partition);
    let reading = crate::poverty::Reading { sums: true, batches: false, units: None };
    let (tallies, _) = round.read(&mut reader, reading, host)?;
    let CensusReader { cells, faults, .. } = reader;
    let found = (0..cells.found.len()).filter(|&row| cells.found[row]).collect();
    let reply = Reply { cells: cells.keys, tallies, dropped: cells.dropped, found };
    encode(&(reply, faults.unwrap_or_default()))
}
