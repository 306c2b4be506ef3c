//! Chooses which partial schedules go on to the next stage.
//!
//! Their ranks rest on an estimate of the cost to go, whose error grows with the distance between two states. So one is
//! worth keeping if it is little worse than the better ones, or far from them: its score is the steepest rise in rank from
//! any of those. That needs no size for a grid's cells, and an error in the costates favours no direction. Neighbours are
//! looked for along a Z-order curve.

/// The bits of a key that place a state, after those for its class, and the most coordinates that share them.
const PLACE_BITS: u32 = 48;
const MOST_PLACED: usize = 8;
/// States that are closer than this share of their spread are one, and a smaller spread than this is rounding.
const SAME_STATE: f64 = 1e-9;

pub struct Candidates<'c> {
    /// A row of `stride` numbers for each, of which those at `coordinates` are its continuous states.
    pub rows: &'c [f64],
    pub stride: usize,
    pub coordinates: &'c [usize],
    pub ranks: &'c [f64],
    /// Those of different classes differ in something discrete, and are not compared.
    pub classes: &'c [u64],
}

struct Coordinate {
    at: usize,
    origin: f64,
    scale: f64,
}

#[derive(Default)]
pub struct Selection {
    /// In the order of their classes and places.
    pub kept: Vec<usize>,
    /// Whether any has been dropped for lack of room.
    pub has_overflowed: bool,
    coordinates: Vec<Coordinate>,
    keys: Vec<(u64, usize)>,
    scores: Vec<f64>,
    stack: Vec<usize>,
    /// For each number of coordinates: each byte, with its bits that far apart.
    spreads: Vec<[u64; 256]>,
}

impl Selection {
    fn measure(&mut self, all: &Candidates) {
        self.coordinates.clear();
        for &at in all.coordinates {
            let values = self.kept.iter().map(|&index| all.rows[index * all.stride + at]);
            let (low, high) =
                values.fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), own| (low.min(own), high.max(own)));
            self.coordinates.extend((high - low > SAME_STATE).then(|| Coordinate {
                at,
                origin: low,
                scale: 1.0 / (high - low),
            }));
        }
    }

    fn sort(&mut self, all: &Candidates) {
        let placed = &self.coordinates[..self.coordinates.len().min(MOST_PLACED)];
        let count = placed.len().max(1);
        for apart in self.spreads.len() + 1..=count {
            self.spreads
                .push(std::array::from_fn(|byte| (0..8).map(|bit| (byte as u64 >> bit & 1) << (bit * apart)).sum()));
        }
        let (spread, top) = (&self.spreads[count - 1], ((1u64 << (PLACE_BITS as usize / count).min(16)) - 1) as f64);
        let key = |index: usize| {
            let place = placed.iter().fold(0u64, |place, own| {
                let cell = ((all.rows[index * all.stride + own.at] - own.origin) * own.scale * top) as usize;
                place << 1 | spread[cell & 255] | spread[cell >> 8 & 255].wrapping_shl(8 * count as u32)
            });
            all.classes[index] >> PLACE_BITS << PLACE_BITS | place
        };
        self.keys.clear();
        self.keys.extend(self.kept.iter().map(|&index| (key(index), index)));
        self.keys.sort_unstable();
    }

    /// Scores the keys of one class. Its best comes before all others, by how far it is from the best of all.
    fn score(&mut self, all: &Candidates, class: std::ops::Range<usize>, (least_rank, tie): (f64, f64)) {
        let Selection { coordinates, keys, scores, stack, .. } = self;
        let order = |at: usize| (all.ranks[keys[at].1], at);
        let rise = |from: usize, to: usize| {
            let [a, b] = [from, to].map(|at| &all.rows[keys[at].1 * all.stride..]);
            let distance =
                coordinates.iter().map(|own| ((a[own.at] - b[own.at]) * own.scale).powi(2)).sum::<f64>().sqrt();
            match all.classes[keys[from].1] == all.classes[keys[to].1] {
                true if distance < SAME_STATE => f64::INFINITY,
                true => (order(to).0 - order(from).0 + tie) / distance,
                false => 0.0,
            }
        };
        let Some(best) = class.clone().min_by(|&a, &b| order(a).0.total_cmp(&order(b).0)) else { return };
        stack.clear();
        for at in class {
            scores[at] = if at == best { -1.0 / (order(at).0 - least_rank + tie) } else { rise(best, at) };
            // The stack holds those that have no better one after them yet.
            while let Some(worse) = stack.pop_if(|last| order(at) < order(*last)) {
                scores[worse] = scores[worse].max(rise(at, worse));
            }
            stack.last().into_iter().for_each(|&better| scores[at] = scores[at].max(rise(better, at)));
            stack.push(at);
        }
    }

    /// Thins `kept` to at most `width`. A difference in rank of `tie` counts as none.
    pub fn thin(&mut self, all: &Candidates, width: usize, tie: f64) {
        self.measure(all);
        self.sort(all);
        let least_rank = self.kept.iter().map(|&index| all.ranks[index]).fold(f64::INFINITY, f64::min);
        self.scores.resize(self.keys.len(), 0.0);
        let mut first = 0;
        while let Some(&(key, _)) = self.keys.get(first) {
            let end = first + self.keys[first..].partition_point(|own| own.0 >> PLACE_BITS == key >> PLACE_BITS);
            self.score(all, first..end, (least_rank, tie));
            first = end;
        }
        let Selection { kept, keys, scores, .. } = self;
        kept.clear();
        kept.extend((0..keys.len()).filter(|&at| scores[at] < f64::INFINITY));
        if kept.len() > width {
            kept.select_nth_unstable_by(width, |&a, &b| scores[a].total_cmp(&scores[b]).then(a.cmp(&b)));
            kept.truncate(width);
            kept.sort_unstable();
            self.has_overflowed = true;
        }
        kept.iter_mut().for_each(|at| *at = keys[*at].1);
    }
}
