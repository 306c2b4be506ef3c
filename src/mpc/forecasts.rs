//! Tables that are given anew while a controller runs. They are rewritten in place, in programs of its own.

use crate::error::{Error, Result, suggestion};
use crate::model::{Model, ascend};
use crate::sim::Compiled;
use crate::solve::Problem;
use indexmap::IndexMap;
use std::sync::Arc;

/// The least points that there is room for. A longer forecast gets twice its own, so that room is seldom made again.
const LEAST_ROOM: usize = 256;

/// A table's points and values.
pub type Points = (Vec<f64>, Vec<f64>);

#[derive(Clone, Default)]
pub struct Forecasts {
    pub tables: IndexMap<String, Points>,
    /// The points that each table has room for, or 0 while the programs are shared with the caller's problem.
    room: usize,
    /// Shared by the copies of a controller, as their programs are.
    owners: Arc<()>,
}

pub fn checked(model: &Model, &(name, x, y): &(&str, &[f64], &[f64])) -> Result<(String, Points)> {
    let (mut x, mut y) = (x.to_vec(), y.to_vec());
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
        Some(_) if x.is_empty() || x.len() != y.len() => {
            format!("needs as many `y` as `x`, and at least one, but has {} and {}", y.len(), x.len())
        }
        Some(_) if x.iter().chain(&y).any(|value| !value.is_finite()) => "must hold finite numbers".into(),
        Some(_) => match ascend(&mut x, &mut y) {
            Ok(()) => return Ok((name.into(), (x, y))),
            Err(at) => format!("needs its points in order, and number {} is not", at + 1),
        },
    };
    Err(Error::invalid(format!("the table `{name}` {fault}")))
}

impl Forecasts {
    /// `past` is the stretch up to the present that an estimator will simulate again. A table of time keeps its values there.
    pub fn add(&mut self, model: &Model, (name, (mut x, mut y)): (String, Points), past: Option<(f64, f64)>) {
        let follows_time = model.tables.uses.iter().all(|used| used.table != name || used.argument == model.clock.now);
        if let Some((from, _)) = past.filter(|past| follows_time && x[0] <= past.1) {
            let (old_x, old_y) = model.tables.by_name[&name].points(&model.graph);
            let last = old_x.partition_point(|&time| time < x[0]);
            let kept = old_x.partition_point(|&time| time <= from).saturating_sub(1).min(last)..last;
            (x, y) = ([&old_x[kept.clone()], &x].concat(), [&old_y[kept], &y].concat());
        }
        self.tables.insert(name, (x, y));
    }

    /// The programs are new, and may be shared.
    pub fn release(&mut self) {
        self.room = 0;
    }

    /// Returns whether `write` must give the problems programs of their own first.
    pub fn make_room(&mut self) -> bool {
        let needed = self.tables.values().map(|own| own.0.len() + 1).max().unwrap_or(1);
        let is_short = needed > self.room || Arc::strong_count(&self.owners) > 1;
        if is_short {
            (self.room, self.owners) = ((2 * needed).max(LEAST_ROOM), Arc::default());
        }
        is_short
    }

    pub fn write(&self, problem: &mut Problem, detaches: bool) {
        if detaches {
            let mut model = problem.model().clone();
            let arrays = problem
                .model()
                .tables
                .by_name
                .values()
                .filter(|table| table.dimensions() == 1)
                .flat_map(|table| table.arrays());
            arrays.for_each(|array| model.graph.detach_array(array, self.room));
            problem.compiled = Compiled::new(model, problem.compiled.isa).into();
        }
        let model = problem.model();
        self.tables.iter().for_each(|(name, (x, y))| model.tables.by_name[name].rewrite(&model.graph, x, y));
    }
}
