//! What a plan asks of an external model: all at once, or sample by sample when there is feedback.

use super::protocol::{Fault, Query};
use crate::expr::{Id, ScalarProgram};
use crate::model::{External, Model, Scenario};
use crate::problem::{InputKind, limits};
use crate::sim::{Job, Samples};

/// Times closer than this share of the horizon are one sample.
const SAME_TIME: f64 = 1e-10;
/// Runge-Kutta steps per sample, for the file's own states inside a feedback loop.
const SUBSTEPS: usize = 4;

pub type Ask<'a> = &'a mut dyn FnMut(&Query) -> Result<Vec<Vec<f64>>, Fault>;

/// The sample grid from `origin` on and every input node, each with whether it is on the grid.
pub fn sample_times(model: &Model, (origin, step): (f64, f64), job: &Job) -> Result<Vec<(f64, bool)>, Fault> {
    let (start, end) = (job.plan.start(), job.plan.numbers[model.layout.ends + job.scenario]);
    if !(0.0..=limits::SAMPLES as f64).contains(&((end - start) / step)) {
        return Err(Fault::Refused(format!("the final time {end} gives no samples, or too many")));
    }
    let slack = SAME_TIME * (end - start);
    let grid =
        (((start - origin) / step) as u32..).map(|k| origin + f64::from(k) * step).filter(|&time| time > start + slack);
    let mut times: Vec<(f64, bool)> =
        [start].into_iter().chain(grid).take_while(|&time| time < end - slack).map(|time| (time, true)).collect();
    let nodes = model
        .planned_inputs()
        .filter(|input| input.kind != InputKind::Polynomial)
        .flat_map(|input| &job.plan.numbers[input.times.clone()]);
    times.extend(nodes.filter(|&&time| time > start + slack && time < end - slack).map(|&time| (time, false)));
    times.sort_by(|a, b| a.0.total_cmp(&b.0));
    // A node keeps its exact time, so that its value applies from there.
    times.dedup_by(|later, earlier| {
        let is_same = later.0 - earlier.0 <= slack;
        *earlier = if is_same { (if later.1 { earlier.0 } else { later.0 }, later.1 || earlier.1) } else { *earlier };
        is_same
    });
    times.push((end, true));
    Ok(times)
}

pub struct Drive<'a> {
    model: &'a Model,
    external: &'a External,
    job: &'a Job<'a>,
    values: Vec<f64>,
    /// Evaluates the parameters, the inputs, the feedback laws and the states' rates.
    program: &'a ScalarProgram,
    state: Vec<f64>,
    /// The most samples to ask for.
    pub most: usize,
    /// Where the sample grid begins, which is before the plan does if that is part of a horizon.
    pub origin: f64,
}

impl<'a> Drive<'a> {
    pub fn program(model: &Model, external: &External) -> ScalarProgram {
        let mut roots: Vec<Id> = external.parameters.iter().chain(&external.inputs).map(|pair| pair.1).collect();
        roots.extend(external.sampled.iter().map(|pair| pair.1));
        roots.extend(
            model.components[..model.states.len()].iter().filter(|_| external.is_closed_loop).map(|state| state.rate),
        );
        ScalarProgram::new(&model.graph, &roots)
    }

    pub fn new(model: &'a Model, external: &'a External, program: &'a ScalarProgram, job: &'a Job<'a>) -> Drive<'a> {
        let scenario = Scenario { name: String::new(), constants: job.constants.to_vec() };
        let mut values = model.scalar_values(&scenario);
        model.load_plan(job.plan, job.scenario, &mut values);
        Drive {
            model,
            external,
            job,
            values,
            program,
            most: usize::MAX,
            origin: job.plan.start(),
            state: model.initial_state(job.plan, job.scenario, &scenario),
        }
    }

    fn evaluate(&mut self, time: f64, state: &[f64]) {
        self.values[self.model.clock.now.index()] = time;
        self.model
            .components
            .iter()
            .zip(state)
            .for_each(|(component, value)| self.values[component.leaf.index()] = *value);
        self.program.run(&self.model.graph, &mut self.values);
    }

    /// Evaluates everything at a sample. On the grid, the feedback laws are sampled in their order of dependence.
    fn arrive(&mut self, (time, is_on_grid): (f64, bool)) {
        let state = std::mem::take(&mut self.state);
        self.model.planned_inputs().for_each(|input| input.load(self.job.plan, time, &mut self.values));
        for (leaf, law) in self.external.sampled.iter().filter(|_| is_on_grid) {
            self.evaluate(time, &state);
            self.values[leaf.index()] = self.values[law.index()];
        }
        self.evaluate(time, &state);
        self.state = state;
    }

    /// Whether a leaf is an output, or a law that reads one.
    fn is_fed_back(&self, leaf: Id) -> bool {
        let law = self.external.sampled.iter().find(|own| own.0 == leaf);
        self.external.outputs.iter().any(|output| output.level == leaf)
            || law.is_some_and(|own| self.model.graph.depends(&[own.1], |id| self.is_fed_back(id)))
    }

    fn times(&self) -> Result<Vec<(f64, bool)>, Fault> {
        sample_times(self.model, (self.origin, self.external.step), self.job)
            .map(|times| times.into_iter().take(self.most).collect())
    }

    fn finite(&self, table: &str, (name, node): &(String, Id)) -> Result<f64, Fault> {
        let value = Some(self.values[node.index()]).filter(|value| value.is_finite());
        value.ok_or_else(|| Fault::Refused(format!("{}.{table}.{name} is NaN or infinite", self.external.key)))
    }

    fn request(&self, times: Vec<f64>, continues: bool) -> Result<Query, Fault> {
        let parameters =
            self.external.parameters.iter().map(|own| self.finite("parameters", own)).collect::<Result<_, _>>()?;
        let state: Vec<f64> =
            self.external.states.iter().filter(|_| !continues).map(|&(state, _)| self.state[state]).collect();
        if let Some((name, _)) = self.external.state_names().zip(&state).find(|own| !own.1.is_finite()) {
            return Err(Fault::Refused(format!("{}.states.{name} is NaN or infinite", self.external.key)));
        }
        let inputs = self.external.inputs.iter().map(|_| Vec::with_capacity(times.len())).collect();
        Ok(Query { times, inputs, parameters, state, continues })
    }

    fn push_inputs(&self, request: &mut Query) -> Result<(), Fault> {
        let mut inputs = request.inputs.iter_mut().zip(&self.external.inputs);
        inputs.try_for_each(|(values, input)| self.finite("inputs", input).map(|value| values.push(value)))
    }

    fn push_held(&self, samples: &mut Samples) {
        samples.held.resize(self.external.sampled.len(), Vec::new());
        samples
            .held
            .iter_mut()
            .zip(&self.external.sampled)
            .for_each(|(held, (leaf, _))| held.push(self.values[leaf.index()]));
    }

    /// The whole request of a model with no feedback, and its samples but for the outputs.
    pub fn open_loop(&mut self, continues: bool) -> Result<(Query, Samples), Fault> {
        let times = self.times()?;
        let mut samples = Samples { times: times.iter().map(|time| time.0).collect(), ..Samples::default() };
        self.arrive(times[0]);
        let mut request = self.request(samples.times.clone(), continues)?;
        for time in times {
            self.arrive(time);
            self.push_inputs(&mut request)?;
            self.push_held(&mut samples);
        }
        Ok((request, samples))
    }

    pub fn closed_loop(&mut self, continues: bool, ask: Ask) -> Result<Samples, Fault> {
        let times = self.times()?;
        self.arrive(times[0]);
        // The first outputs may pass an input straight through. One that waits for them is left at its start value.
        let mut first = self.request(vec![times[0].0], continues)?;
        for (values, input) in first.inputs.iter_mut().zip(&self.external.inputs) {
            let is_known = !self.model.graph.depends(&[input.1], |id| self.is_fed_back(id));
            values.extend(self.finite("inputs", input).ok().filter(|_| is_known));
        }
        let outputs = ask(&first)?;
        let mut samples = Samples { times: times.iter().map(|time| time.0).collect(), outputs, ..Samples::default() };
        for (k, &time) in times.iter().enumerate() {
            self.values[self.external.since.index()] = time.0;
            self.external
                .outputs
                .iter()
                .zip(&samples.outputs)
                .for_each(|(output, values)| self.values[output.level.index()] = values[k]);
            self.arrive(time);
            self.push_held(&mut samples);
            let Some(&(next, _)) = times.get(k + 1) else { break };
            let mut request = self.request(vec![time.0, next], true)?;
            (0..2).try_for_each(|_| self.push_inputs(&mut request))?;
            for ((output, values), new) in self.external.outputs.iter().zip(&mut samples.outputs).zip(ask(&request)?) {
                self.values[output.slope.index()] = (new[1] - values[k]) / (next - time.0);
                values.push(new[1]);
            }
            self.advance_states(time.0, next);
        }
        Ok(samples)
    }

    /// The laws see states from classical Runge-Kutta steps. Costs and constraints see those of the main simulator.
    fn advance_states(&mut self, from: f64, to: f64) {
        let h = (to - from) / SUBSTEPS as f64;
        for substep in 0..if self.state.is_empty() { 0 } else { SUBSTEPS } {
            let (start, mut rates) = (self.state.clone(), vec![0.0; self.state.len()]);
            for (node, weight) in [(0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)] {
                let stage: Vec<f64> = start.iter().zip(&rates).map(|(x, rate)| x + node * h * rate).collect();
                self.evaluate(from + (substep as f64 + node) * h, &stage);
                for (i, rate) in rates.iter_mut().enumerate() {
                    *rate = self.values[self.model.components[i].rate.index()];
                    self.state[i] += h * weight / 6.0 * *rate;
                }
            }
        }
    }
}
