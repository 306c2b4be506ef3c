//! A sequence of independent descents, each under a barrier of its own.
//!
//! Spare threads run ahead, but results are taken strictly in order, and what is not needed is thrown away uncounted.
//! So the outcome is the same on any number of threads.

use crate::halt::{Halt, Stop};
use crate::optim::blackbox::Blackbox;
use crate::optim::budget::{Budgeted, Progress};
use crate::optim::effort::WorkLimit;
use crate::optim::oracle::{Barrier, Mesh, Oracle, SmoothPath, Trial};
use crate::optim::random::Random;
use crate::optim::settings::{Settings, SqpPlan};
use crate::optim::space::Space;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};

/// Runs MADS from a start, under the innermost barrier.
pub type Descend = fn(&mut Oracle, &Trial) -> Budgeted<()>;

/// Chooses and evaluates the start of the descent with this number.
pub type Start<'a> = &'a (dyn Fn(&mut Oracle, usize) -> Budgeted<Trial> + Sync);

pub struct Descent {
    pub end: Option<Trial>,
    pub optimum: Option<f64>,
    relaxed_cost: Option<f64>,
    pub work: f64,
    progress: Progress,
    stop: Option<Stop>,
}

/// All that a descent knows of the run that it serves.
struct Context<'a> {
    space: &'a Space,
    settings: &'a Settings,
    mesh: Mesh,
    barrier: Barrier,
    noise: Option<f64>,
    sqp: SqpPlan,
    usual_work: Option<f64>,
    work_left: f64,
    smooth_path: SmoothPath,
    relaxed_cost: Option<f64>,
    is_scheduled: bool,
    seed: u64,
    start: Start<'a>,
    descend: Descend,
}

impl<'a> Context<'a> {
    fn new<'o: 'a>(oracle: &mut Oracle<'o>, start: Start<'a>, descend: Descend) -> Context<'a> {
        Context {
            space: oracle.space,
            settings: oracle.settings,
            mesh: oracle.mesh.clone(),
            barrier: oracle.barriers[0].clone(),
            noise: oracle.noise,
            sqp: oracle.sqp,
            usual_work: oracle.usual_work,
            work_left: oracle.work_left(),
            smooth_path: oracle.smooth_path.clone(),
            relaxed_cost: oracle.relaxed_cost,
            is_scheduled: oracle.is_scheduled,
            seed: (oracle.random.uniform() * 9e15) as u64,
            start,
            descend,
        }
    }

    fn run(&self, blackbox: &mut dyn Blackbox, number: usize, budget: u64, halt: &Halt) -> Descent {
        let (settings, mut unobserved) =
            (Settings { max_simulations: budget, ..self.settings.clone() }, |_: &Progress| {});
        let mut oracle = Oracle::new(blackbox, self.space, &settings, halt, &mut unobserved);
        (oracle.mesh, oracle.noise, oracle.random) =
            (self.mesh.clone(), self.noise, Random::new(self.seed.wrapping_add(number as u64)));
        (oracle.usual_work, oracle.sqp, oracle.smooth_path) = (self.usual_work, self.sqp, self.smooth_path.clone());
        (oracle.relaxed_cost, oracle.is_scheduled, oracle.work_limit) =
            (self.relaxed_cost, self.is_scheduled, WorkLimit::of(self.work_left));
        oracle.barriers.push(self.barrier.clone());
        let ran = (self.start)(&mut oracle, number).and_then(|start| {
            oracle.barriers.push(Barrier::for_settings(&settings));
            (self.descend)(&mut oracle, &start)
        });
        // The points that the start was chosen from count too, and one of them may have reached the target.
        let overall = oracle.barriers[0]
            .best
            .clone()
            .filter(|best| self.barrier.best.as_ref().is_none_or(|known| !Arc::ptr_eq(known, best)));
        Descent {
            end: overall.or(oracle.best()),
            optimum: oracle.optimum,
            relaxed_cost: oracle.relaxed_cost,
            work: oracle.work,
            progress: oracle.budget.spent,
            stop: ran.err(),
        }
    }
}

/// Runs the descents in `numbers`, until one finds a dominating point or `goes_on` says no.
pub fn run(
    oracle: &mut Oracle,
    numbers: Range<usize>,
    (start, descend): (Start, Descend),
    mut goes_on: impl FnMut(&Descent) -> bool,
) -> Budgeted<()> {
    let context = Context::new(oracle, start, descend);
    let (halt, budget, forks) =
        (oracle.halt, oracle.budget.left(), if numbers.len() > 1 { oracle.blackbox.forks() } else { Vec::new() });
    let (next, cancel, (sender, receiver)) =
        (AtomicUsize::new(numbers.start), Arc::new(AtomicBool::new(false)), mpsc::channel::<(usize, Descent)>());
    let mut absorb_in_order = || {
        let (mut early, mut outcome) = (HashMap::new(), Ok(()));
        for number in numbers.clone() {
            while !early.contains_key(&number)
                && receiver.recv().map(|(number, descent)| early.insert(number, descent)).is_ok()
            {}
            // One that ran ahead had more budget than is left by now, and is run again if it used that.
            let ready = early.remove(&number).filter(|descent| descent.progress.simulations < oracle.budget.left());
            let descent = ready.unwrap_or_else(|| {
                let budget = oracle.budget.left();
                context.run(oracle.blackbox, number, budget, halt)
            });
            oracle.absorb(descent.end.as_ref(), descent.progress, descent.work);
            descent.relaxed_cost.into_iter().for_each(|cost| oracle.note_relaxed_cost(cost));
            outcome = descent.stop.map_or(Ok(()), Err);
            if outcome.is_err() | !goes_on(&descent) | oracle.barrier().dominating().is_some() {
                break;
            }
        }
        cancel.store(true, Ordering::Relaxed);
        outcome
    };
    // A scope leaves a record of the calling thread, which a C program's leak checker reports.
    if forks.is_empty() {
        drop(sender);
        return absorb_in_order();
    }
    std::thread::scope(|scope| {
        for mut fork in forks.into_iter().take(numbers.len()) {
            let (context, next, numbers, sender) = (&context, &next, &numbers, sender.clone());
            let halt = halt.with_cancel(cancel.clone());
            let upcoming = move || Some(next.fetch_add(1, Ordering::Relaxed)).filter(|number| numbers.contains(number));
            // Without the thread, the descents simply run here.
            let _ = std::thread::Builder::new().spawn_scoped(scope, move || {
                while let Some(number) = halt.reason().map_or_else(upcoming, |_| None) {
                    let _ = sender.send((number, context.run(&mut *fork, number, budget, &halt)));
                }
            });
        }
        drop(sender);
        absorb_in_order()
    })
}
