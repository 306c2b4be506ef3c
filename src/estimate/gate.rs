//! Keeps wild readings away from the estimate, without locking out a real change.

/// A reading is wild beyond this many standard deviations of its prediction. That allows for a model that is too sure.
const WILD: f64 = 20.0;
/// So many wild readings in a row are a change of the plant, if each is within this many deviations or this many times the
/// prediction's own size. A sensor that is stuck at -9999 is neither.
const REPEATS: u32 = 3;
const PLAUSIBLE: (f64, f64) = (1000.0, 3.0);

/// `streak` counts the sensor's wild readings in a row.
pub fn admits(streak: &mut u32, reading: f64, (predicted, deviation): (f64, f64)) -> bool {
    let surprise = (reading - predicted).abs();
    if surprise <= WILD * deviation {
        *streak = 0;
        return true;
    }
    let is_plausible = surprise <= (PLAUSIBLE.0 * deviation).max(PLAUSIBLE.1 * predicted.abs());
    *streak = if is_plausible { streak.saturating_add(1) } else { 0 };
    *streak >= REPEATS
}
