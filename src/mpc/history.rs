//! What a controller remembers of the inputs that it has applied, for dead times, `min_hold` and `variation`.

use crate::model::{DelayedInput, Model};
use crate::problem::{Horizon, InputKind};
use crate::sim::{Clock, Drive};
use serde::{Deserialize, Serialize};
use std::collections::VecDeque;

/// Pieces are kept for this many times the longest delay, which a new constant may lengthen.
const KEPT_DELAYS: f64 = 2.0;

/// A straight piece of an input, which lasts until the next begins.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Piece {
    since: f64,
    value: f64,
    slope: f64,
    /// The input's variation up to where this begins.
    #[serde(default)]
    moved: f64,
}

impl Piece {
    fn at(self, time: f64) -> f64 {
        self.value + self.slope * (time - self.since)
    }

    fn moved_by(self, time: f64) -> f64 {
        self.moved + (self.at(time) - self.value).abs()
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct History {
    /// For each input. The oldest reaches back for ever.
    #[serde(rename = "levels")]
    pieces: Vec<VecDeque<Piece>>,
    /// `Past::inputs`, at the time last asked for.
    pub past: Vec<f64>,
}

/// The mean over a span, and the rise from its beginning to its end.
fn mean_and_rise(pieces: &VecDeque<Piece>, clock: &Clock, from: f64, to: f64) -> (f64, f64) {
    let first = pieces.partition_point(|piece| !clock.is_before(from, piece.since)).saturating_sub(1);
    let last = pieces.partition_point(|piece| piece.since < clock.just_before(to)).saturating_sub(1).max(first);
    let share = |index: usize| {
        let begins = if index == first { from } else { pieces[index].since };
        let ends = if index == last { to } else { pieces[index + 1].since };
        pieces[index].at((begins + ends) / 2.0) * if first == last { 1.0 } else { (ends - begins) / (to - from) }
    };
    ((first..=last).map(share).sum(), pieces[last].at(to) - pieces[first].at(from))
}

/// How long ago an input may have changed, from the latest change on, if every step has come on time. A receding horizon
/// cuts its past there, so that its stages are the same at each step.
fn regular_ages(model: &Model, delayed: &DelayedInput) -> impl Iterator<Item = f64> {
    let (input, span) = (&model.inputs[delayed.input], model.longest_span());
    let (count, until) = (model.pieces_per_period(input, model.default_period()), input.until);
    let offset = move |node: usize| input.node_time(node, 0.0, until.map_or(span, |until| until - model.start));
    (1..).flat_map(move |back| (0..count).rev().map(move |node| f64::from(back) * delayed.spacing - offset(node)))
}

impl History {
    /// Works out `past` for a time, given what has driven the plant since the last step, if there was one. It may be asked
    /// again, for another time since the same step.
    pub fn look_back(&mut self, model: &Model, time: f64, since: Option<Drive>) {
        self.pieces.resize(model.inputs.len(), VecDeque::new());
        self.past.clear();
        let delayed = || model.delays.inputs.iter().filter_map(|own| Some((own, own.lag?)));
        let watched = model.hybrid.switch_times.iter().chain(&model.hybrid.past_moves).map(|own| own.0);
        for index in watched.chain(delayed().map(|(own, _)| own.input)) {
            self.note_pieces(model, index, time, since);
        }
        for &(index, _) in &model.hybrid.switch_times {
            let long_ago = time - 2.0 * model.inputs[index].min_hold.unwrap_or(0.0);
            self.past.push(self.pieces[index].back().map_or(long_ago, |piece| piece.since.max(long_ago)));
        }
        let moved = |own: &(usize, _)| self.pieces[own.0].back().map_or(0.0, |piece| piece.moved_by(time));
        self.past.extend(model.hybrid.past_moves.iter().map(moved));
        delayed().for_each(|(own, lag)| self.add_delayed(model, own, lag, time));
    }

    /// Adds the values and then the ages of the pieces that are on their way through a delay, the oldest first.
    fn add_delayed(&mut self, model: &Model, delayed: &DelayedInput, lag: f64, time: f64) {
        let (clock, pieces, first) = (Clock::of(model), &self.pieces[delayed.input], self.past.len());
        self.past.resize(first + delayed.past.len() + delayed.levels, lag);
        let (values, ages) = self.past[first..].split_at_mut(delayed.past.len());
        let later = ages[1..].iter_mut().rev();
        match model.settings.mpc.horizon {
            Horizon::Receding => later.zip(regular_ages(model, delayed)).for_each(|(age, own)| *age = own.min(lag)),
            Horizon::Shrinking => {
                later.zip(pieces.iter().rev()).for_each(|(age, own)| *age = lag.min(time - own.since))
            }
        }
        for (piece, values) in values.chunks_mut(delayed.past.len() / delayed.levels).enumerate() {
            let (from, to) = (time - ages[piece], time - ages.get(piece + 1).unwrap_or(&0.0));
            let (mean, rise) = mean_and_rise(pieces, &clock, from, to);
            match values {
                [first, last] => (*first, *last) = (mean - rise / 2.0, mean + rise / 2.0),
                _ => values.fill(mean),
            }
        }
    }

    fn note_pieces(&mut self, model: &Model, index: usize, time: f64, since: Option<Drive>) {
        let (input, pieces, clock) = (&model.inputs[index], &mut self.pieces[index], Clock::of(model));
        let for_ever = |value: f64| Piece { since: f64::MIN, value, slope: 0.0, moved: 0.0 };
        pieces.extend(input.previous.filter(|_| pieces.is_empty()).map(for_ever));
        let Some(Drive { plan, held }) = since else { return };
        let (start, held) = (plan.start(), held.get(index).copied().flatten());
        pieces.truncate(pieces.partition_point(|piece| piece.since < start));
        let reach = KEPT_DELAYS * model.delays.inputs.iter().filter_map(|own| own.lag).fold(0.0, f64::max);
        pieces.drain(..pieces.partition_point(|piece| piece.since < start - reach).saturating_sub(1));
        let is_inside = |&node: &f64| held.is_none() && clock.is_before(start, node) && clock.is_before(node, time);
        let nodes = plan.numbers[input.times.clone()].iter().copied().filter(is_inside);
        let mut begins = [start].into_iter().filter(|_| time > start).chain(nodes).peekable();
        while let Some(from) = begins.next() {
            let middle = (from + begins.peek().unwrap_or(&time)) / 2.0;
            let at = |time: f64| held.unwrap_or_else(|| input.value(plan, time));
            let begun = |value: f64| {
                let moved = pieces.back().map_or(0.0, |last| last.moved_by(from) + (value - last.at(from)).abs());
                Piece { since: from, value, slope: 0.0, moved }
            };
            let piece = match input.kind {
                _ if pieces.is_empty() => for_ever(at(middle)),
                InputKind::Linear => Piece { slope: (at(middle) - at(from)) / (middle - from), ..begun(at(from)) },
                _ => begun(at(middle)),
            };
            if pieces.back().is_none_or(|last| last.value != piece.value || last.slope != 0.0 || piece.slope != 0.0) {
                pieces.push_back(piece);
            }
        }
    }
}
