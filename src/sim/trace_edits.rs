//! Changes to the recorded past of a delayed signal, for when a measurement shows that it was otherwise.

use super::clock::Clock;
use crate::model::{Trace, TraceArc};

/// What is added to a signal at one time.
#[derive(Clone, Copy, Debug)]
pub struct Correction {
    pub time: f64,
    pub amount: f64,
}

fn constant(value: f64, from: f64, to: f64) -> TraceArc {
    TraceArc { start: from, length: to - from, coefficients: [value, 0.0, 0.0, 0.0, 0.0] }
}

/// Continues a trace at the value that it has at `from`.
pub fn hold(trace: &mut Trace, from: f64, to: f64) {
    if from < to {
        trace.arcs.push(constant(trace.at(from, from).0, from, to));
    }
}

pub fn shift(trace: &mut Trace, by: f64) {
    trace.arcs.iter_mut().for_each(|arc| arc.start += by);
    trace.breaks.iter_mut().for_each(|own| own.0 += by);
}

/// Makes an arc start at `time`, unless one does. The signal stays the same.
fn split(trace: &mut Trace, time: f64, (clock, now): (&Clock, f64)) {
    let later = trace.arcs.partition_point(|arc| arc.start <= clock.just_after(time));
    let arc = match trace.arcs[..later].last() {
        None => constant(trace.before, time, now),
        Some(arc) if clock.coincide(time, arc.start) => return,
        Some(arc) => {
            // Horner's scheme gives the polynomial's coefficients about the new start.
            let (mut coefficients, share) = (arc.coefficients, (time - arc.start) / arc.length);
            for order in 0..coefficients.len() {
                (order..coefficients.len() - 1).rev().for_each(|i| coefficients[i] += share * coefficients[i + 1]);
            }
            TraceArc { start: time, coefficients, ..*arc }
        }
    };
    trace.arcs.insert(later, arc);
}

/// Between two corrections the amount is interpolated, unless the signal `is_held`. Outside them it is the nearest one's.
pub fn correct(trace: &mut Trace, corrections: &[Correction], is_held: bool, (clock, now): (&Clock, f64)) {
    let Some(first) = corrections.first() else { return };
    for correction in corrections.iter().filter(|own| clock.is_before(own.time, now)) {
        split(trace, correction.time, (clock, now));
    }
    trace.before += first.amount;
    for arc in &mut trace.arcs {
        let passed = corrections.partition_point(|own| own.time <= clock.just_after(arc.start));
        let last = corrections[passed.saturating_sub(1)];
        let next = corrections.get(passed).filter(|_| passed > 0 && !is_held);
        let rate = next.map_or(0.0, |next| (next.amount - last.amount) / (next.time - last.time));
        arc.coefficients[0] += last.amount + rate * (arc.start - last.time);
        arc.coefficients[1] += rate * arc.length;
    }
}
