//! The threads that help with a batch of simulations.
//!
//! On a virtual machine, waking an idle core can take longer than the batch. So nobody sleeps through a short wait.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

/// How long a thread stays awake with nothing to do. It covers the search's own work between two batches.
const PATIENCE: Duration = Duration::from_millis(10);

/// Started when first needed.
fn pool(wanted: usize) -> Option<&'static rayon::ThreadPool> {
    static POOL: OnceLock<Option<rayon::ThreadPool>> = OnceLock::new();
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    POOL.get_or_init(|| rayon::ThreadPoolBuilder::new().num_threads(wanted.max(cores() - 1)).build().ok()).as_ref()
}

/// Gives way to any other thread that could run, but does not let the core go idle.
fn stay_awake_until(mut is_over: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_over() && began.elapsed() < PATIENCE {
        std::thread::yield_now();
    }
}

/// Calls `drain` on the first worker here, and on the others in helping threads, of which there are `threads - 1`.
pub fn share<W: Send>(workers: &mut [W], threads: usize, drain: impl Fn(&mut W) + Sync) {
    let Some((own, others)) = workers.split_first_mut() else { return };
    let Some(pool) = (!others.is_empty()).then(|| pool(threads - 1)).flatten() else { return drain(own) };
    let (busy, drain) = (Arc::new(()), &drain);
    pool.in_place_scope(|scope| {
        for worker in others {
            let token = busy.clone();
            scope.spawn(move |_| {
                drain(worker);
                rayon::spawn(|| stay_awake_until(|| rayon::yield_now() == Some(rayon::Yield::Executed)));
                drop(token);
            });
        }
        drain(own);
        stay_awake_until(|| Arc::strong_count(&busy) == 1);
    });
}
