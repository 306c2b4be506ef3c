//! The threads that help with a batch of simulations.
//!
//! On a virtual machine, waking an idle core can take longer than the batch. So nobody sleeps through a short wait.

use rayon::{ThreadPool, ThreadPoolBuilder};
use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// How long a thread stays awake with nothing to do. It covers the search's own work between two batches.
const PATIENCE: Duration = Duration::from_millis(10);

/// A pool, and the process that started its threads.
struct Helpers {
    pool: Option<ThreadPool>,
    process: u32,
}

thread_local! {
    /// Each calling thread has its own, so that no solve or controller waits for another's work.
    static HELPERS: Cell<Option<Helpers>> = const { Cell::new(None) };
}

impl Helpers {
    /// Those of this thread, unless they are too few or were left behind by a fork.
    fn take(wanted: usize) -> Helpers {
        let process = std::process::id();
        let suffices = |own: &Helpers| own.pool.as_ref().is_some_and(|pool| pool.current_num_threads() >= wanted);
        let kept = HELPERS.try_with(Cell::take).ok().flatten().filter(|own| own.process == process && suffices(own));
        kept.unwrap_or_else(|| Helpers { pool: ThreadPoolBuilder::new().num_threads(wanted).build().ok(), process })
    }

    fn keep(self) {
        let _ = HELPERS.try_with(|kept| kept.set(Some(self)));
    }
}

impl Drop for Helpers {
    /// After a fork the threads are gone, and may have held the locks that stopping them takes.
    fn drop(&mut self) {
        if self.process != std::process::id() {
            std::mem::forget(self.pool.take());
        }
    }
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
    if others.is_empty() {
        return drain(own);
    }
    let helpers = Helpers::take(others.len().max(threads - 1));
    let Some(pool) = &helpers.pool else { return drain(own) };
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
    helpers.keep();
}
