//! Tables that are given anew while a controller runs. They are rewritten in place, in programs of its own.

use crate::error::{Error, Result, suggestion};
use crate::expr::{Binary, Id, Node, Stair, Tier};
use crate::model::{Model, Spline, Table, ascend};
use crate::sim::Compiled;
use crate::solve::Problem;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// The knots that are kept from before the earliest time that can be read, in case a delay grows later on.
const SPARE_KNOTS: usize = 64;

/// A table in a controller's state file.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum SavedTable {
    Spline(Spline),
    /// The points and the values, as earlier releases wrote them.
    Points(Vec<f64>, Vec<f64>),
}

#[derive(Clone, Default)]
pub struct Forecasts {
    pub tables: IndexMap<String, Spline>,
    /// The points that each table has room for, or 0 while the programs are shared with the caller's problem.
    room: usize,
    /// Shared by the copies of a controller, as their programs are.
    owners: Arc<()>,
}

fn refusal(name: &str, fault: &str) -> Error {
    Error::invalid(format!("the table `{name}` {fault}"))
}

fn replaceable<'m>(model: &'m Model, name: &str) -> Result<&'m Table> {
    let is_folded =
        model.tables.uses.iter().any(|used| used.table == name && model.graph.literal(used.argument).is_some());
    let fault = match model.tables.by_name.get(name) {
        None => format!("is not declared{}", suggestion(name, model.tables.by_name.keys().map(String::as_str))),
        Some(table) if table.dimensions() > 1 || table.others.is_some() => {
            "has two arguments, or a file for each scenario, so it cannot be replaced".into()
        }
        Some(_) if is_folded => {
            "is read at a fixed number, which was looked up at load; make that number a constant".into()
        }
        Some(table) => return Ok(table),
    };
    Err(refusal(name, &fault))
}

pub fn checked(model: &Model, &(name, x, y): &(&str, &[f64], &[f64])) -> Result<(String, Spline)> {
    let (table, mut x, mut y) = (replaceable(model, name)?, x.to_vec(), y.to_vec());
    let fault = if x.is_empty() || x.len() != y.len() {
        format!("needs as many `y` as `x`, and at least one, but has {} and {}", y.len(), x.len())
    } else if x.iter().chain(&y).any(|value| !value.is_finite()) {
        "must hold finite numbers".into()
    } else if let Err(at) = ascend(&mut x, &mut y) {
        format!("needs its points in order, and number {} is not", at + 1)
    } else {
        return Ok((name.into(), Spline::through(table.interpolation, &x, &y)));
    };
    Err(refusal(name, &fault))
}

/// The least that an argument is ahead of the time, if it is the time plus constants.
fn lead(problem: &Problem, argument: Id) -> Option<f64> {
    let (model, graph) = (problem.model(), &problem.model().graph);
    let (rest, constant, sign) = match graph.node(argument) {
        _ if argument == model.clock.now => return Some(0.0),
        Node::Binary(Binary::Sub, rest, constant) => (rest, constant, -1.0),
        Node::Binary(Binary::Add, a, b) if graph.tier(a) == Tier::Constant => (b, a, 1.0),
        Node::Binary(Binary::Add, a, b) => (a, b, 1.0),
        _ => return None,
    };
    let scenarios = problem.scenarios.iter().filter(|_| graph.tier(constant) == Tier::Constant);
    let least = scenarios.map(|own| sign * model.constant_values(own, &[constant])[0]).reduce(f64::min)?;
    Some(lead(problem, rest)? + least)
}

/// The least argument at which a table will be read from a time on, where its calls show that.
fn least_argument(problem: &Problem, table: &Table, time: f64) -> Option<f64> {
    let graph = &problem.model().graph;
    let mut arguments = graph.ids().filter_map(|id| match graph.node(id) {
        Node::Stair(Stair::Cell(knots), argument) if knots == table.axes[0].knots => Some(argument),
        _ => None,
    });
    arguments.try_fold(time, |least, argument| Some(least.min(time + lead(problem, argument)?)))
}

impl Forecasts {
    /// For programs that have been compiled for this controller alone.
    pub fn in_own_programs() -> Forecasts {
        Forecasts { room: Model::FORECAST_ROOM, ..Forecasts::default() }
    }

    /// Replaces a table from the forecast's first point on. Nothing before the time `earliest` will be simulated again,
    /// so a table of time forgets what lies well before that, and does not grow without end.
    pub fn add(&mut self, problem: &Problem, (name, forecast): (String, Spline), earliest: f64) {
        let table = &problem.model().tables.by_name[&name];
        let spline = self.tables.entry(name).or_insert_with(|| table.spline(&problem.model().graph));
        spline.splice(forecast);
        let least = least_argument(problem, table, earliest).unwrap_or(f64::NEG_INFINITY);
        spline.drop_first(spline.knots.partition_point(|&knot| knot <= least).saturating_sub(SPARE_KNOTS));
    }

    pub fn saved(&self) -> IndexMap<String, SavedTable> {
        self.tables.iter().map(|(name, spline)| (name.clone(), SavedTable::Spline(spline.clone()))).collect()
    }

    pub fn restore(&mut self, model: &Model, saved: IndexMap<String, SavedTable>) -> Result<()> {
        let restored = |(name, table): (String, SavedTable)| match table {
            SavedTable::Points(x, y) => checked(model, &(&name, &x, &y)),
            SavedTable::Spline(spline) if spline.suits(replaceable(model, &name)?) => Ok((name, spline)),
            SavedTable::Spline(_) => Err(refusal(&name, "has another interpolation")),
        };
        saved.into_iter().map(restored).collect::<Result<_>>().map(|tables| self.tables = tables)
    }

    /// Some programs are new, and have only the room that they were built with.
    pub fn release(&mut self) {
        self.room = self.room.min(Model::FORECAST_ROOM);
    }

    /// Returns whether `write` must give the problems programs of their own first.
    pub fn make_room(&mut self) -> bool {
        let needed = self.tables.values().map(|own| own.knots.len() + 1).max().unwrap_or(1);
        let is_short = needed > self.room || Arc::strong_count(&self.owners) > 1;
        if is_short {
            (self.room, self.owners) = ((2 * needed).max(Model::FORECAST_ROOM), Arc::default());
        }
        is_short
    }

    pub fn write(&self, problem: &mut Problem, detaches: bool) {
        if detaches {
            let mut model = problem.model().clone();
            model.detach_tables(self.room);
            problem.compiled = Compiled::new(model, problem.compiled.isa).into();
        }
        let model = problem.model();
        self.tables.iter().for_each(|(name, spline)| model.tables.by_name[name].rewrite(&model.graph, spline));
    }
}
