//! Runs the engine until it converges or a budget ends, and keeps the history.

use super::engine::Mads;
use crate::halt::{Halt, Stop};
use crate::optim::blackbox::{Blackbox, Evaluation, Purpose};
use crate::optim::multistart::find_start;
use crate::optim::oracle::{Barrier, Budgeted, IterationOutcome, Oracle, Progress};
use crate::optim::settings::Settings;
use crate::optim::space::Space;

/// Past this many rows, every other one is dropped, so that memory stays bounded.
const LONGEST_HISTORY: usize = 200_000;

/// What one run can hand to the next on a similar problem.
#[derive(Clone, Debug, Default)]
pub struct Memory {
    pub frame: Option<f64>,
    /// η, for a run that continues another on the same problem.
    pub eta: Option<f64>,
    /// The SQP's Hessian, and the axes that it is over.
    pub(super) hessian: Option<(Vec<usize>, Vec<f64>)>,
    pub(super) noise: Option<f64>,
}

#[derive(Clone, Copy, Debug)]
pub struct Iteration {
    pub number: u64,
    pub simulations: u64,
    pub outcome: IterationOutcome,
    /// The step that succeeded, or nothing.
    pub step: &'static str,
    pub frame: f64,
    pub mesh: f64,
    pub feasible_cost: Option<f64>,
    /// The infeasible incumbent's cost and H.
    pub infeasible: Option<(f64, f64)>,
    pub eta: f64,
}

pub struct Report {
    /// The best feasible point, or else the least violating. `None` if no point could be evaluated.
    pub best: Option<(Vec<f64>, Evaluation)>,
    pub stop: Stop,
    pub progress: Progress,
    pub iterations: u64,
    pub history: Vec<Iteration>,
    pub memory: Memory,
    /// As `Oracle::growth`.
    pub growth: f64,
    /// Whether the SQP ended while its derivatives still promised a gain.
    pub has_stalled: bool,
}

#[derive(Default)]
struct History {
    rows: Vec<Iteration>,
    count: u64,
    halvings: u32,
}

impl History {
    fn push(&mut self, row: Iteration) {
        // The latest row is always kept, until the next replaces it.
        self.rows.pop_if(|last| last.number % (1 << self.halvings) != 0);
        self.rows.push(row);
        self.count += 1;
        if self.rows.len() > LONGEST_HISTORY {
            self.halvings += 1;
            self.rows.retain(|kept| kept.number % (1 << self.halvings) == 0 || kept.number == row.number);
        }
    }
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
    oracle.noise = memory.noise;
    oracle.barrier().eta = memory.eta.unwrap_or(f64::INFINITY);
    let (mut mads, mut history) = (Mads::new(&oracle, memory, false), History::default());
    let stop = converge(&mut mads, &mut oracle, space.to_scaled(start), &mut history).err().unwrap_or(Stop::Converged);
    Report {
        best: oracle.barriers[0].best.as_ref().map(|best| (space.to_values(&best.point), best.result.clone())),
        stop,
        progress: oracle.progress,
        growth: oracle.growth,
        has_stalled: mads.searches.has_stalled(),
        iterations: history.count,
        history: history.rows,
        memory: Memory {
            frame: Some(mads.frame.size()),
            eta: Some(oracle.barriers[0].eta),
            hessian: mads.searches.into_hessian(),
            noise: oracle.noise,
        },
    }
}

fn converge(mads: &mut Mads, oracle: &mut Oracle, start: Vec<f64>, history: &mut History) -> Budgeted<()> {
    oracle.mesh = mads.frame.mesh(&start);
    mads.searches.start = Some(start.clone());
    if oracle.evaluate(vec![start.clone()], Purpose::Candidate)?[0].result.has_failed() {
        mads.searches.rescue(oracle)?;
    }
    find_start(oracle, start)?;
    oracle.barrier().take_up();
    let has_unknowns = oracle.space.axes.iter().any(|axis| axis.is_free());
    while let Some(best) = oracle.best().filter(|_| has_unknowns) {
        // With no cost, or a cost that cannot vary, any feasible point is the answer.
        if best.result.is_feasible() && oracle.structure().costs.is_empty() {
            break;
        }
        oracle.mesh = mads.frame.mesh(&best.point);
        let (frame, mut step) = (mads.frame.size(), "");
        let tried = mads.try_points(oracle, &mut step);
        let outcome = mads.update(oracle, step);
        let barrier = &oracle.barriers[0];
        history.push(Iteration {
            number: history.count + 1,
            simulations: oracle.progress.simulations,
            outcome,
            step: if outcome == IterationOutcome::Unsuccessful { "" } else { step },
            frame,
            mesh: mads.frame.mesh_size(frame),
            feasible_cost: barrier.feasible.as_ref().map(|trial| trial.result.cost),
            infeasible: barrier.infeasible.as_ref().map(|trial| (trial.result.cost, trial.result.violation)),
            eta: barrier.eta,
        });
        tried?;
        if outcome == IterationOutcome::Unsuccessful && mads.frame.size() < oracle.settings.min_frame {
            break;
        }
    }
    Ok(())
}
