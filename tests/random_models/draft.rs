//! A random model, and its problem file in any units.
//!
//! Every model is a stable first-order plant `x` with one input `u`, to which features add terms and states. Expressions are
//! written in plain units, in which all is of order 1: `$x`, `$u` and `$t` stand for plain values.

use crate::features::FEATURES;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

/// The plain length of the horizon, and the plain values of the plant's constants.
pub const HORIZON: f64 = 2.0;
pub const DECAY: f64 = 0.9;
pub const LOAD: f64 = 0.1;
/// How likely a model is to have each feature.
const CHANCE_OF_A_FEATURE: f64 = 0.3;

pub struct Random(ChaCha8Rng);

impl Random {
    /// Each `stream` of a seed is independent of the others.
    pub fn new(seed: u64, stream: u64) -> Random {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(stream);
        Random(generator)
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * (self.0.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.between(0.0, 1.0) < probability
    }

    pub fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.between(0.0, choices.len() as f64) as usize].clone()
    }
}

/// A quantity is written as `offset + scale * plain`.
#[derive(Clone, Copy)]
pub struct Unit {
    offset: f64,
    pub scale: f64,
}

impl Unit {
    fn random(random: &mut Random, largest_offset: f64) -> Unit {
        let scale = random.pick(&[1.0, 1e-3, 0.3, 60.0, 1e3]);
        Unit { scale, offset: scale * random.pick(&[0.0, 0.7, -13.1, 273.15, largest_offset]) }
    }

    pub fn of(self, plain: f64) -> f64 {
        self.offset + self.scale * plain
    }

    pub fn plain(self, value: f64) -> f64 {
        (value - self.offset) / self.scale
    }

    pub fn of_text(self, plain: &str) -> String {
        format!("({:?}) + {:?} * ({plain})", self.offset, self.scale)
    }

    pub fn list(self, plain: &[f64]) -> String {
        format!("{:?}", plain.iter().map(|&plain| self.of(plain)).collect::<Vec<f64>>())
    }
}

#[derive(Clone, Copy)]
pub struct Units {
    pub time: Unit,
    pub state: Unit,
    pub input: Unit,
}

impl Units {
    const ONE: Unit = Unit { offset: 0.0, scale: 1.0 };
    pub const PLAIN: Units = Units { time: Units::ONE, state: Units::ONE, input: Units::ONE };

    pub fn random(seed: u64) -> Units {
        let random = &mut Random::new(seed, 1);
        Units { time: Unit::random(random, 1e5), state: Unit::random(random, 1e5), input: Unit::random(random, 1e3) }
    }
}

pub struct Draft {
    pub random: Random,
    pub units: Units,
    /// Plain times: the length of an interval of the input, and the control period.
    pub interval: f64,
    pub period: f64,
    pub intervals: usize,
    pub is_linear: bool,
    /// The plain levels of a discrete input.
    pub levels: Option<Vec<f64>>,
    /// Further keys of the input, when it is free to be chosen.
    pub input_keys: Vec<String>,
    pub states: Vec<&'static str>,
    /// The input as it reaches the plant, and the other terms of the plant's rate.
    pub actuation: String,
    pub terms: Vec<String>,
    /// What the sensor measures, and its further keys.
    pub sensed: String,
    pub sensor_keys: String,
    /// The lines that describe the plant, and those that belong to the controller's task.
    pub plant: Vec<String>,
    pub task: Vec<String>,
    pub terminal_costs: Vec<String>,
    /// How much the cost over all scenarios exceeds that of the plant itself.
    pub scenario_excess: f64,
    /// Whether the problem may have several optima.
    pub is_rugged: bool,
}

impl Draft {
    /// The same seed gives the same model in any units.
    pub fn new(seed: u64, units: Units) -> Draft {
        let mut random = Random::new(seed, 0);
        let intervals = random.pick(&[3, 4, 5]);
        let (interval, odd) = (HORIZON / intervals as f64, random.between(0.6, 1.4));
        let period = interval * random.pick(&[1.0, 1.0, 0.5, 1.5, odd]);
        let mut draft = Draft {
            random,
            units,
            interval,
            period,
            intervals,
            is_linear: false,
            levels: None,
            input_keys: Vec::new(),
            states: Vec::new(),
            actuation: "$u".into(),
            terms: Vec::new(),
            sensed: "$x".into(),
            sensor_keys: String::new(),
            plant: Vec::new(),
            task: Vec::new(),
            terminal_costs: Vec::new(),
            scenario_excess: 0.0,
            is_rugged: false,
        };
        draft.state("x", 0.1);
        for (stream, feature) in (10..).zip(FEATURES) {
            draft.random = Random::new(seed, stream);
            if draft.random.chance(CHANCE_OF_A_FEATURE) {
                feature(&mut draft);
            }
        }
        draft.random = Random::new(seed, 2);
        draft
    }

    pub fn state(&mut self, name: &'static str, initial: f64) {
        self.states.push(name);
        self.plant.push(format!("states.{name} = {:?}", self.units.state.of(initial)));
    }

    /// The expression of a state's rate, given its plain one.
    pub fn rate(&self, plain: &str) -> String {
        format!("{:?} * ({plain})", self.units.state.scale / self.units.time.scale)
    }

    pub fn span(&self, plain: f64) -> f64 {
        self.units.time.scale * plain
    }

    /// A plain length of time, which often coincides with the grid or the period.
    pub fn awkward_time(&mut self) -> f64 {
        let odd = self.random.between(0.15, 0.8);
        self.random.pick(&[self.interval, self.period, self.interval / 2.0, 2.0 * self.period.min(0.5), 0.3, odd])
    }

    fn input(&self, keys: &str) -> String {
        let (kind, previous) = (if self.is_linear { "linear" } else { "hold" }, self.units.input.of(0.0));
        format!("inputs.u = {{ kind = '{kind}', intervals = {}, previous = {previous:?}, {keys} }}", self.intervals)
    }

    /// An input that leaves nothing to choose.
    pub fn pinned_input(&mut self) -> String {
        let value = |_| match &self.levels {
            Some(levels) => self.random.pick(levels),
            None => self.random.between(-1.0, 1.0),
        };
        let values: Vec<f64> = (0..self.intervals + usize::from(self.is_linear)).map(value).collect();
        self.input(&format!("min = {0}, max = {0}", self.units.input.list(&values)))
    }

    pub fn free_input(&self) -> String {
        let unit = self.units.input;
        let range = match &self.levels {
            Some(levels) => format!("values = {}", unit.list(levels)),
            None => format!("min = {:?}, max = {:?}", unit.of(-1.5), unit.of(1.5)),
        };
        self.input(&[&[range], &self.input_keys[..]].concat().join(", "))
    }

    /// The running cost, for each unit of the file's time.
    pub fn running_cost(&self) -> String {
        format!("(($x - goal)^2 + 0.1 * $u^2) / {:?}", self.units.time.scale)
    }

    pub fn terminal_cost(&self) -> String {
        [&["0.2 * ($x - 0.5)^2".to_string()], &self.terminal_costs[..]].concat().join(" + ")
    }

    /// The free input, the cost, and a limit that keeps the plant from its goal.
    pub fn control_task(&self) -> String {
        let cost = format!("cost.running = '{}'\ncost.terminal = '{}'", self.running_cost(), self.terminal_cost());
        format!("{}\n{cost}\nconstraints.path.top = '$x <= 0.7'\n{}", self.free_input(), self.task.join("\n"))
    }

    /// An exact sensor, and an estimator of the plant's state and its load.
    pub fn estimation(&self, estimator: &str) -> String {
        let (size, drift) = (self.units.state.scale, 1e-3 / self.units.time.scale.sqrt());
        format!(
            "measurements.y = {{ of = '{}'{} }}\nestimate.x = {{ spread = {:?}, drift = {:?} }}\n\
             estimate.load = {{ spread = 0.1, drift = {drift:?} }}\nmpc.estimator = '{estimator}'\nmpc.window = 3",
            self.units.state.of_text(&self.sensed),
            self.sensor_keys,
            0.1 * size,
            drift * size
        )
    }

    /// The plant with these further lines, which must declare the input and the constants.
    pub fn file_with(&self, lines: &[&str]) -> String {
        let Units { time, state, input } = self.units;
        let rate = [&[format!("{} - decay * $x + load", self.actuation)], &self.terms[..]].concat().join(" + ");
        let head = format!(
            "time.start = {:?}\ntime.end = {:?}\nmpc.period = {:?}\nsolver.restarts = 0\nsolver.min_frame = 1e-3\ndynamics.x = '{}'",
            time.of(0.0),
            time.of(HORIZON),
            self.span(self.period),
            self.rate(&rate)
        );
        let text = format!("{head}\n{}\n{}\n", self.plant.join("\n"), lines.join("\n"));
        let names = self.states.iter().map(|&name| (name, state)).chain([("u", input), ("t", time)]);
        names.fold(text, |text, (name, Unit { offset, scale })| {
            text.replace(&format!("${name}"), &format!("(({name} - ({offset:?})) / {scale:?})"))
        })
    }

    /// The same, with the plant's own constants.
    pub fn file(&self, lines: &[&str]) -> String {
        self.file_with(&[&[&format!("constants = {{ decay = {DECAY}, load = {LOAD}, goal = 1 }}")[..]], lines].concat())
    }
}
