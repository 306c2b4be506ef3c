//! Runs the engine until it converges or a budget ends.

use super::engine::Mads;
use super::memory::Memory;
use super::poll;
use crate::halt::{Halt, Stop};
use crate::optim::blackbox::{Blackbox, Evaluation, Purpose};
use crate::optim::budget::{Budgeted, Progress};
use crate::optim::effort::WorkLimit;
use crate::optim::evidence::Evidence;
use crate::optim::history::Step;
use crate::optim::history::{Iteration, Record};
use crate::optim::multistart::find_start;
use crate::optim::oracle::{Barrier, IterationOutcome, Oracle};
use crate::optim::settings::Settings;
use crate::optim::space::Space;

/// A poll that gains this far from a smooth function's optimum has found another basin, whose descent counts as the first.
const WIDE_FRAME: f64 = 0.01;

pub struct Report {
    /// The best feasible point, or else the least violating. `None` if no point could be evaluated.
    pub best: Option<(Vec<f64>, Evaluation)>,
    pub stop: Stop,
    pub record: Record,
    pub memory: Memory,
    /// As `Oracle::growth`.
    pub growth: f64,
    pub evidence: Evidence,
}

pub fn run(
    blackbox: &mut dyn Blackbox,
    (space, start): (&Space, &[f64]),
    settings: &Settings,
    memory: Memory,
    halt: &Halt,
    observer: &mut dyn FnMut(&Progress),
) -> Report {
    let mut oracle = Oracle::new(blackbox, space, settings, halt, observer);
    oracle.barriers.push(Barrier::for_settings(settings));
    (oracle.noise, oracle.costates) = (memory.noise, memory.costates.clone());
    // Only a run that continues another has the same problem.
    oracle.penalty = if memory.eta.is_some() { memory.penalty } else { 0.0 };
    oracle.barrier().eta = memory.eta.unwrap_or(f64::INFINITY);
    let (mut mads, mut record) = (Mads::new(&oracle, memory, false), Record::default());
    let ran = begin(&mut mads, &mut oracle, space.to_scaled(start))
        .and_then(|()| converge(&mut mads, &mut oracle, &mut record));
    record.progress = oracle.budget.spent;
    let barrier = &oracle.barriers[0];
    let (searches, is_closed) = (mads.searches.evidence(&oracle), mads.frame.size() < settings.min_frame);
    let evidence = Evidence {
        has_stalled: searches.has_stalled || (oracle.is_out_of_work() && !is_closed),
        is_poll_complete: !poll::is_partial(&oracle) && is_closed,
        is_out_of_work: oracle.is_out_of_work(),
        relaxed_cost: oracle.relaxed_cost,
        has_descended: mads.has_descended(barrier),

        ..searches
    };
    Report {
        best: barrier.best.as_ref().map(|best| (space.to_values(&best.point), best.result.clone())),
        stop: ran.err().unwrap_or(Stop::Converged),
        record,
        growth: oracle.growth,
        evidence,
        memory: Memory {
            frame: Some(mads.frame.size()),
            eta: Some(barrier.eta),
            noise: oracle.noise,
            penalty: oracle.penalty,
            costates: oracle.costates.clone(),
            ..mads.searches.into_memory(&oracle)
        },
    }
}

/// Finds the first incumbents.
fn begin(mads: &mut Mads, oracle: &mut Oracle, start: Vec<f64>) -> Budgeted<()> {
    oracle.mesh = mads.frame.mesh(&start);
    (mads.searches.start, mads.searches.uncontinued) = (Some(start.clone()), Some(start.clone()));
    let settings = oracle.settings;
    if settings.has_state_guesses && !settings.is_warm {
        mads.searches.descend_at_once(oracle).inspect_err(|_| oracle.salvage_if_empty(&start))?;
        // The start's own simulation would run into a singularity, and take far longer than the descent.
        if settings.is_start_wild && mads.searches.is_stationary() {
            oracle.barrier().take_up();
            return Ok(());
        }
    }
    let own = mads.start.insert(oracle.evaluate(vec![start.clone()], Purpose::Candidate)?.swap_remove(0));
    if own.result.has_failed() && mads.searches.start.is_some() {
        mads.searches.descend_at_once(oracle)?;
    }
    find_start(oracle, start)?;
    oracle.barrier().take_up();
    Ok(())
}

fn converge(mads: &mut Mads, oracle: &mut Oracle, record: &mut Record) -> Budgeted<()> {
    let has_unknowns = oracle.space.axes.iter().any(|axis| axis.is_free());
    while let Some(best) = oracle.best().filter(|_| has_unknowns) {
        // With no cost, or a cost that cannot vary, any feasible point is the answer.
        if best.result.is_feasible() && oracle.structure().costs.is_empty() {
            break;
        }
        oracle.mesh = mads.frame.mesh(&best.point);
        let frame = mads.frame.size();
        let tried = mads.try_points(oracle);
        let outcome = mads.update(oracle);
        let barrier = &oracle.barriers[0];
        record.push(Iteration {
            number: record.iterations + 1,
            simulations: oracle.budget.spent.simulations,
            outcome,
            step: (outcome != IterationOutcome::Unsuccessful).then_some(mads.searches.step),
            frame,
            mesh: mads.frame.mesh_size(frame),
            feasible_cost: barrier.feasible.as_ref().map(|trial| trial.result.cost),
            infeasible: barrier.infeasible.as_ref().map(|trial| (trial.result.cost, trial.result.violation)),
            eta: barrier.eta,
        });
        tried?;
        let has_polled_far =
            mads.searches.step == Step::Poll && outcome == IterationOutcome::Dominating && frame >= WIDE_FRAME;
        if has_polled_far
            && mads.searches.is_stationary()
            && oracle.structure().is_smooth
            && !oracle.settings.is_real_time
        {
            oracle.work_limit = WorkLimit::default();
        }
        // A poll that still gains with no work left is creeping along a corner.
        let is_creeping = mads.searches.step == Step::Poll && oracle.is_out_of_work();
        let is_closed = mads.frame.size() < oracle.settings.min_frame;
        let is_over = if outcome == IterationOutcome::Unsuccessful { is_closed } else { is_creeping };
        if is_over {
            break;
        }
    }
    Ok(())
}
