//! One iteration of MADS: search, poll, then update the barrier and the frame.

use super::memory::Memory;
use super::poll::poll;
use super::search::Searches;
use crate::halt::Stop;
use crate::optim::budget::Budgeted;
use crate::optim::effort::Effort;
use crate::optim::history::Step;
use crate::optim::oracle::{Barrier, Frame, IterationOutcome, Oracle, Trial};
use crate::optim::settings::Search;

/// Where a model shows no descent, polls are expected to fail, and the frame shrinks by this power of τ.
const SHRINKS_WHEN_STATIONARY: i32 = 5;

/// A descent that only polls ends at this frame size, and any descent after this many iterations.
const COARSE_FRAME: f64 = 1e-3;
const MOST_ITERATIONS: usize = 400;

pub struct Mads {
    pub frame: Frame,
    pub searches: Searches,
    /// The run's start, if that was evaluated.
    pub start: Option<Trial>,
    last_success: Option<Vec<f64>>,
}

impl Mads {
    pub fn new(oracle: &Oracle, memory: Memory, is_nested: bool) -> Mads {
        let size = memory.frame.unwrap_or(oracle.settings.initial_frame);
        Mads {
            frame: Frame::new(oracle.space.axes.len(), size, oracle.settings),
            searches: Searches::new(oracle, memory, if is_nested { None } else { Some(descend) }),
            start: None,
            last_success: None,
        }
    }

    pub fn has_descended(&self, barrier: &Barrier) -> bool {
        barrier.best.as_ref().is_some_and(|best| self.start.as_ref().is_none_or(|start| barrier.is_gain(best, start)))
    }

    /// The search step, and the poll if that finds no dominating point.
    pub fn try_points(&mut self, oracle: &mut Oracle) -> Budgeted<()> {
        oracle.barrier().begin_iteration();
        oracle.barrier().is_cautious = false;
        if self.searches.run(oracle)? {
            return Ok(());
        }
        if oracle.settings.most_steps < u64::MAX && oracle.budget.spent.steps > 0 {
            return Err(Stop::Converged);
        }
        // A descent that has not left its start may be on a saddle. After any other, a wide poll could only find another
        // optimum, and the restarts are far better at that.
        let is_minimum =
            self.searches.is_stationary() && (oracle.settings.is_warm || self.has_descended(oracle.barrier()));
        if is_minimum && oracle.is_smooth_and_staged() && oracle.settings.effort != Effort::Thorough {
            self.frame.close_to(oracle.settings.min_frame);
        }
        self.searches.step = Step::Poll;
        oracle.barrier().is_cautious = true;
        poll(oracle, &self.frame, self.last_success.as_deref())
    }

    pub fn update(&mut self, oracle: &mut Oracle) -> IterationOutcome {
        let is_poll = self.searches.step == Step::Poll;
        let moved = oracle
            .barrier()
            .dominating()
            .map(|(from, to)| to.point.iter().zip(&from.point).map(|(to, from)| to - from).collect::<Vec<_>>());
        let outcome = oracle.barrier().end_iteration();
        match outcome {
            IterationOutcome::Dominating => {
                self.last_success = moved.filter(|moved| is_poll && moved.iter().any(|&d| d != 0.0));
                let is_bounded = oracle.space.axes.iter().all(|axis| axis.upper - axis.lower < 2.0);
                let limit = if (is_bounded || !is_poll) && !oracle.settings.is_plain() { 1.0 } else { 1e30 };
                self.frame.widen(self.last_success.as_deref().filter(|_| !oracle.settings.is_plain()), limit);
            }
            IterationOutcome::Improving => {}
            IterationOutcome::Unsuccessful => {
                // Where simulations are expensive, one failed poll confirms a stationary point.
                let shrinks = SHRINKS_WHEN_STATIONARY * (1 + i32::from(oracle.structure().is_expensive));
                self.frame.shrink(if self.searches.is_stationary() || oracle.is_out_of_work() { shrinks } else { 1 })
            }
        }
        outcome
    }
}

/// One of the descents that restarts are made of.
fn descend(oracle: &mut Oracle, start: &Trial) -> Budgeted<()> {
    oracle.barrier().offer(start);
    oracle.barrier().take_up();
    let mut mads = Mads::new(oracle, Memory::default(), true);
    mads.searches.start = Some(start.point.clone());
    let needs_poll = !(oracle.settings.uses(Search::Model) || oracle.settings.uses(Search::Covariance));
    for _ in 0..MOST_ITERATIONS {
        if needs_poll {
            mads.try_points(oracle)?;
        } else {
            oracle.barrier().begin_iteration();
            if !mads.searches.run(oracle)? || oracle.optimum.is_some() {
                break;
            }
        }
        mads.update(oracle);
        if mads.frame.size() < COARSE_FRAME {
            break;
        }
    }
    Ok(())
}
