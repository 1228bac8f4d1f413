//! Threads. Work is cut at fixed places and combined in order, so no result depends on their number.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, sync_channel};
use std::time::Duration;

use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Error, Result};
use crate::host::Host;

/// Anything up to this long stays on the calling thread, as the groups of an expression should.
const PIECE: usize = 16_384;

static POOL: LazyLock<ThreadPool> = LazyLock::new(|| {
    let limit = std::env::var("POLARS_MAX_THREADS").ok();
    ThreadPoolBuilder::new()
        .num_threads(limit.and_then(|text| text.parse().ok()).unwrap_or(0))
        .thread_name(|i| format!("polars-sae-{i}"))
        .build()
        .expect("the system lets us start threads")
});

/// Applies `work` to consecutive pieces of `0..len`, and combines the results in order.
pub(crate) fn map_reduce<T: Send>(
    len: usize,
    work: impl Fn(Range<usize>) -> T + Sync,
    combine: impl Fn(T, T) -> T,
) -> T {
    if len <= PIECE {
        return work(0..len);
    }
    let pieces: Vec<_> = pieces(0..len, PIECE).collect();
    let results: Vec<T> = POOL.install(|| pieces.into_par_iter().map(&work).collect());
    let combined = results.into_iter().reduce(combine);
    combined.expect("there are at least two pieces")
}

/// `work(0)` to `work(len - 1)`, each of which may be slow. The host can stop it between rounds.
pub(crate) fn map_polling<T: Send>(
    len: usize,
    work: impl Fn(usize) -> T + Sync,
    host: &dyn Host,
) -> Result<Vec<T>> {
    let mut results = Vec::with_capacity(len);
    for round in pieces(0..len, len.div_ceil(200).max(8 * POOL.current_num_threads())) {
        host.progress(round.start as f64 / len as f64);
        host.poll()?;
        POOL.install(|| results.par_extend(round.into_par_iter().map(&work)));
    }
    Ok(results)
}

/// The same for work that can fail.
pub(crate) fn try_map_polling<T: Send>(
    len: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
    host: &dyn Host,
) -> Result<Vec<T>> {
    map_polling(len, work, host)?.into_iter().collect()
}

/// What long tasks tell the thread that waits for them, and hear from it.
#[derive(Default)]
pub(crate) struct Watch {
    /// In hundredths of a task.
    done: AtomicUsize,
    stopped: AtomicBool,
}

impl Watch {
    /// Notes one more of a task's steps, and says whether to go on.
    pub fn advance(&self, step: usize, steps: usize) -> bool {
        if let share @ 1.. = 100 * step / steps - 100 * (step - 1) / steps {
            self.done.fetch_add(share, Relaxed);
        }
        !self.stopped.load(Relaxed)
    }
}

/// `work(0)` to `work(len - 1)`, each of which is long and ends early if its watch says so.
pub(crate) fn map_watched<T: Send>(
    len: usize,
    work: impl Fn(usize, &Watch) -> T + Sync,
    host: &dyn Host,
) -> Result<Vec<T>> {
    let (watch, work, (sender, receiver)) = (&Watch::default(), &work, sync_channel(1));
    POOL.in_place_scope(|scope| {
        scope.spawn(move |_| {
            drop(sender.send((0..len).into_par_iter().map(|i| work(i, watch)).collect()))
        });
        loop {
            match receiver.recv_timeout(Duration::from_millis(50)) {
                Err(RecvTimeoutError::Timeout) => {
                    host.progress(watch.done.load(Relaxed) as f64 / (100 * len) as f64)
                }
                outcome => return outcome.map_err(|error| Error::External(error.into())),
            }
            host.poll().inspect_err(|_| watch.stopped.store(true, Relaxed))?;
        }
    })
}

/// Cuts `range` into pieces of `size`, the last one shorter.
pub(crate) fn pieces(range: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let end = range.end;
    range.step_by(size).map(move |start| start..end.min(start + size))
}

/// Runs `work` in the pool on each item that `produce` hands over, and `consume` on the results, in
/// order and on this thread. Each thread has one item in hand at most, which bounds the memory.
pub(crate) fn pipeline<Item: Send, Output: Send>(
    produce: impl FnOnce(&mut dyn FnMut(Item) -> Result<()>) -> Result<()>,
    work: impl Fn(Item) -> Result<Output> + Sync,
    mut consume: impl FnMut(Output) -> Result<()>,
) -> Result<()> {
    let work = &work;
    let mut finish = |pending: Receiver<Result<Output>>| {
        let output = pending.recv().map_err(|e| Error::External(e.into()))?;
        consume(output?)
    };
    POOL.in_place_scope(|scope| {
        let mut queue = VecDeque::new();
        produce(&mut |item| {
            let (sender, receiver) = sync_channel(1);
            // The receiver is gone only if an earlier item has failed.
            scope.spawn(move |_| drop(sender.send(work(item))));
            queue.push_back(receiver);
            let excess = queue.len().saturating_sub(POOL.current_num_threads());
            queue.drain(..excess).try_for_each(&mut finish)
        })?;
        queue.into_iter().try_for_each(finish)
    })
}
