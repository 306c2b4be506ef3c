//! Composes small random models from all features, and holds them to what must be true of any model.
//!
//! `NMPC_MADS_MODELS` is how many to try, and `NMPC_MADS_FIRST_MODEL` the seed of the first. A failure prints its seed and
//! its file. A new feature of the format needs one function in `features.rs`.

mod draft;
mod features;
mod properties;

use std::panic::catch_unwind;

const USUAL_MODELS: u64 = 40;
/// The failures that are shown in full.
const SHOWN: usize = 2;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn hold_to(property: fn(u64) -> Result<(), String>) {
    let (first, count) = (setting("NMPC_MADS_FIRST_MODEL", 0), setting("NMPC_MADS_MODELS", USUAL_MODELS));
    let fault = |seed: u64| Some((seed, catch_unwind(|| property(seed)).unwrap_or(Err("it panicked".into())).err()?));
    let faults: Vec<(u64, String)> = (first..first + count).filter_map(fault).collect();
    for (index, (seed, fault)) in faults.iter().enumerate() {
        println!("model {seed}: {}", if index < SHOWN { fault } else { fault.lines().next().unwrap() });
    }
    assert!(faults.is_empty(), "{} of {count} models failed", faults.len());
}

#[test]
fn simulating_in_pieces_equals_simulating_whole() {
    hold_to(properties::pieces_equal_whole);
}

#[test]
fn a_shrinking_loop_does_no_worse_than_its_plan_and_keeps_its_limits() {
    hold_to(properties::loop_is_no_worse);
}

#[test]
fn with_no_noise_each_estimator_follows_the_truth() {
    hold_to(properties::estimators_follow);
}

#[test]
fn a_fit_to_the_models_own_output_recovers_its_constants() {
    hold_to(properties::fit_recovers);
}

#[test]
fn saving_and_resuming_changes_nothing() {
    hold_to(properties::resuming_changes_nothing);
}

#[test]
fn units_offsets_and_the_clocks_origin_change_nothing() {
    hold_to(properties::units_change_nothing);
}
