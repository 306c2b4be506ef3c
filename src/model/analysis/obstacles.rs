//! What in a file keeps its horizon from being cut into stages that each hand on all that matters.

use crate::expr::{Id, Node, Tier};
use crate::model::Model;
use crate::model::external::External;
use crate::model::input::Input;
use crate::model::risk::RiskMeasure;
use crate::model::timing::End;
use crate::problem::InputKind;

/// Something that rules out the stage-wise SQP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    /// Its place in the file.
    pub key: String,
    pub cause: &'static str,
}

impl Obstacle {
    pub fn new(key: impl ToString, cause: &'static str) -> Obstacle {
        Obstacle { key: key.to_string(), cause }
    }
}

impl std::fmt::Display for Obstacle {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{}: {}", self.key, self.cause)
    }
}

fn key_of(input: &Input) -> String {
    format!("inputs.{}", input.name)
}

impl Model {
    pub fn has_stages(&self) -> bool {
        self.obstacles().is_empty()
    }

    pub fn obstacles(&self) -> Vec<Obstacle> {
        let mut found: Vec<Obstacle> = self.external.iter().filter_map(|own| self.external_obstacle(own)).collect();
        if self.estimation.data.is_some() {
            found.push(Obstacle::new("data", "the readings are compared with a whole simulation"));
        }
        if self.layout.scenarios != self.constants.base_count()
            && (self.cost.risk != RiskMeasure::Worst || self.branches() > 1)
        {
            found.push(Obstacle::new("uncertain", "ranges are combined with recourse, or with a mean over scenarios"));
        }
        let delayed = self.delays.lines.iter();
        found.extend(
            delayed.map(|line| Obstacle::new(&line.key, "a delayed signal that is not an input on a fixed grid")),
        );
        let free = self.inputs.iter().filter(|input| input.free_switching);
        found.extend(
            free.filter_map(|input| Some(Obstacle::new(key_of(input), self.obstacle_to_free_durations(input)?))),
        );
        let mut times = self.outputs.captures.iter().filter_map(|capture| capture.time);
        if times.any(|time| self.graph.tier(time) > Tier::Constant) {
            found.push(Obstacle::new("variables", "`at` is taken at a time that is searched"));
        }
        self.add_spanning_terms(&mut found);
        self.add_obstacles_of_the_end(&mut found);
        found.dedup();
        found
    }

    /// Each of its intervals becomes a stage with a duration of its own, so nothing else may cut the horizon.
    fn obstacle_to_free_durations(&self, input: &Input) -> Option<&'static str> {
        let gridded = self.inputs.iter().filter(|input| input.is_gridded());
        let has_fixed_times = input.until.is_some()
            || self.layout.segments > 1
            || self.ends_at_an_event()
            || !(self.hybrid.timers.is_empty() && self.delays.inputs.is_empty())
            || self.outputs.captures.iter().any(|capture| capture.time.is_some());
        if gridded.count() > 1 || has_fixed_times {
            Some("its switching times are free, and may pass other times at which the simulation stops")
        } else if input.min_hold.is_some() || self.branches() > 1 || self.external.is_some() {
            Some("its switching times are free, together with `min_hold`, recourse or an external model")
        } else {
            None
        }
    }

    /// The stages before the event are those of the fixed grid, so nothing may be read at the end that depends on which.
    fn obstacle_to_an_end_event(&self) -> Option<&'static str> {
        let read: Vec<Id> = self.final_rows().map(|row| self.outputs.readings[row].1).collect();
        let is_input = |id: Id| {
            self.inputs.iter().any(|input| input.level == id && input.kind != InputKind::Polynomial)
                || self.delays.inputs.iter().any(|delayed| delayed.level == id)
                || self.implicit.unknowns.iter().any(|unknown| unknown.leaf == id)
        };
        if self.graph.depends(&read, is_input) || self.outputs.captures.iter().any(|capture| capture.time.is_some()) {
            Some("an event ends the horizon, and an input, an algebraic unknown or `at` is read there")
        } else {
            (self.branches() > 1 || self.external.is_some() || !self.hybrid.timers.is_empty())
                .then_some("an event ends the horizon, together with recourse, a clock or an external model")
        }
    }

    fn external_obstacle(&self, external: &External) -> Option<Obstacle> {
        let captured = self.outputs.captures.iter().map(|capture| capture.node);
        let read: Vec<Id> = captured.chain(self.final_rows().map(|row| self.outputs.readings[row].1)).collect();
        let cause = if !external.is_restartable() || external.is_closed_loop {
            "the model cannot be started from a given state"
        } else if !self.end.is_static() {
            "an external model is combined with a final time that is searched"
        } else if !external.sampled.is_empty() {
            "the model is driven by a signal that is not a plain input"
        } else if self.graph.depends(&read, |id| external.outputs.iter().any(|output| output.level == id)) {
            "an output that is not a state is read at one instant"
        } else {
            return None;
        };
        Some(Obstacle::new(&external.key, cause))
    }

    /// The terms at the final time that read the nodes of a whole input, other than through its `variation`.
    fn add_spanning_terms(&self, found: &mut Vec<Obstacle>) {
        let gridded = || self.inputs.iter().filter(|input| input.is_gridded());
        let is_node = |id: Id| {
            let place = self.plan_leaves.iter().find(|leaf| leaf.0 == id).map(|leaf| leaf.1);
            gridded().any(|input| place.is_some_and(|at| input.values.contains(&at)))
        };
        let is_spanning = |id: Id| self.graph.tier(id) == Tier::Run && self.graph.node(id) == Node::Leaf && is_node(id);
        for (key, node) in self.final_rows().map(|row| &self.outputs.readings[row]) {
            let is_variation = |id: Id| self.hybrid.variations.iter().any(|(_, sum)| *sum == id);
            if self.graph.reachable(&[*node], |id| !is_variation(id)).into_iter().any(is_spanning) {
                found.push(Obstacle::new(key, "it reads all the nodes of an input at once"));
            }
        }
    }

    fn add_obstacles_of_the_end(&self, found: &mut Vec<Obstacle>) {
        match self.end {
            End::Fixed(_) => return,
            End::Event(_) => {
                return found.extend(self.obstacle_to_an_end_event().map(|cause| Obstacle::new("time.end", cause)));
            }
            End::Free(_) if self.final_times() > 1 && (self.branches() > 1 || self.layout.segments > 1) => {
                let cause = "each scenario has a final time of its own, together with recourse or segments";
                found.push(Obstacle::new("time.end", cause))
            }
            _ => {}
        }
        let timers = self.hybrid.timers.iter().filter(|timer| !timer.on_arrival.is_empty());
        found.extend(timers.map(|timer| Obstacle::new(&timer.key, "it is sampled, while the final time is searched")));
        let anchored = self.inputs.iter().filter(|input| input.until.is_some() || input.kind == InputKind::Polynomial);
        let cause = "it is a polynomial or has `until`, while the final time is searched";
        found.extend(anchored.map(|input| Obstacle::new(key_of(input), cause)));
        if self.outputs.captures.iter().any(|capture| capture.time.is_some()) {
            found.push(Obstacle::new("time.end", "it is searched, while `at` reads a fixed time"));
        }
    }
}
