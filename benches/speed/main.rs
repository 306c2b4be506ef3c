//! `cargo bench`: every figure is a ratio within this run. Pass a section's name to run it alone.

mod baselines;
mod c_library;
mod closed_loop;
mod estimation;
mod forms;
mod kernels;
mod scaling;
mod twins;

use nmpc_mads::Problem;
use std::hint::black_box;
use std::time::Instant;

/// Something to time, which runs as often as it is told.
type Contender<'a> = Box<dyn FnMut(u32) + 'a>;

fn contender<'a, T>(mut work: impl FnMut() -> T + 'a) -> Contender<'a> {
    Box::new(move |calls| (0..calls).for_each(|_| drop(black_box(work()))))
}

/// Seconds per call of each: its best batch, since noise only ever adds time. They take turns in short batches, so that
/// a busy spell on a shared machine cannot fall on one alone.
fn race(contenders: Vec<Contender>) -> Vec<f64> {
    let mut entries: Vec<_> = contenders.into_iter().map(|work| (work, 1, f64::INFINITY)).collect();
    let began = Instant::now();
    while began.elapsed().as_secs() < 8 {
        for (work, calls, best) in &mut entries {
            let batch = Instant::now();
            work(*calls);
            *best = best.min(batch.elapsed().as_secs_f64() / f64::from(*calls));
            *calls = (1e-3 / *best).clamp(1.0, 1e6) as u32;
        }
    }
    entries.into_iter().map(|(.., best)| best).collect()
}

fn load(name: &str, changes: &[(&str, &str)]) -> Problem {
    let mut problem =
        Problem::load(format!("{}/problems/{name}.toml", env!("CARGO_MANIFEST_DIR"))).expect("a shipped problem");
    changes.iter().for_each(|(key, value)| problem.set(key, value).expect("a valid change"));
    problem
}

fn main() {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let sections: [(&str, fn()); 12] = [
        ("rates", kernels::rates),
        ("simulations", kernels::simulations),
        ("sizes", scaling::sizes),
        ("threads", scaling::threads),
        ("intervals", scaling::intervals),
        ("forms", forms::intervals),
        ("uncertainty", scaling::uncertainty),
        ("warm", closed_loop::warm_starts),
        ("c", c_library::overhead),
        ("twins", twins::steps),
        ("estimators", estimation::estimators),
        ("rows", estimation::rows),
    ];
    for (name, section) in
        sections.iter().filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|word| word == name))
    {
        println!("\n## {name}\n");
        section();
    }
}
