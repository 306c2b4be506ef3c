//! Orders of the states, and of the equations' unknowns, that keep a Jacobian's entries near its diagonal.

use crate::expr::Id;
use crate::model::Model;
use crate::problem::limits;
use std::ops::Range;

/// With no more rows than this, a band saves less than finding it costs.
const FEW_ROWS: usize = 4;

/// For each row, the others that it shares an entry with.
type Neighbours = Vec<Vec<usize>>;

#[derive(Clone, Debug)]
pub struct Band {
    /// The row at each position.
    pub order: Vec<usize>,
    /// No entry lies further than this from the diagonal.
    pub reach: usize,
}

/// The positions, out of `count`, within `reach` of one.
pub fn around(position: usize, reach: usize, count: usize) -> Range<usize> {
    position.saturating_sub(reach)..count.min(position + reach + 1)
}

fn neighbours(count: usize, uses: impl Fn(usize, usize) -> bool) -> Neighbours {
    (0..count).map(|i| (0..count).filter(|&j| j != i && (uses(i, j) || uses(j, i))).collect()).collect()
}

fn equation_neighbours(model: &Model) -> Neighbours {
    let (unknowns, residuals) = (&model.implicit.unknowns, &model.implicit.residuals);
    let reads: Vec<_> = residuals.iter().map(|&residual| model.graph.reachable(&[residual], |_| true)).collect();
    neighbours(unknowns.len(), |i, j| reads[i].binary_search(&unknowns[j].leaf).is_ok())
}

impl Band {
    pub fn of_equations_and_states(model: &Model) -> (Band, Band) {
        let equations = equation_neighbours(model);
        let band = if equations.len() <= FEW_ROWS { Band::full(equations.len()) } else { Band::narrowest(&equations) };
        (band, Band::of_states(model, &equations))
    }

    fn of_states(model: &Model, equations: &Neighbours) -> Band {
        let (graph, implicit, states) = (&model.graph, &model.implicit, &model.components[..model.states.len()]);
        if states.len() <= FEW_ROWS || states.len() > limits::STIFF_STATES {
            return Band::full(states.len());
        }
        // An unknown depends on whatever the equations that are solved together with it read.
        let parts = connected_parts(equations);
        let read_by = |rate: Id| {
            let direct = graph.reachable(&[rate], |_| true);
            let is_read = |&unknown: &usize| direct.binary_search(&implicit.unknowns[unknown].leaf).is_ok();
            let rows = parts.iter().filter(|part| part.iter().any(is_read)).flatten();
            let mut read =
                graph.reachable(&rows.map(|&row| implicit.residuals[row]).chain([rate]).collect::<Vec<Id>>(), |_| true);
            // A step that is longer than a delay couples the delayed state as it does any other.
            let delayed = model.delays.lines.iter().filter(|line| read.binary_search(&line.leaf).is_ok());
            read.extend(delayed.map(|line| line.source).collect::<Vec<Id>>());
            read.sort_unstable();
            read
        };
        let reads: Vec<_> = states.iter().map(|state| read_by(state.rate)).collect();
        Band::narrowest(&neighbours(states.len(), |i, j| reads[i].binary_search(&states[j].leaf).is_ok()))
    }

    fn full(count: usize) -> Band {
        Band { order: (0..count).collect(), reach: count }
    }

    fn narrowest(neighbours: &Neighbours) -> Band {
        let count = neighbours.len();
        let [written, searched] =
            [(0..count).collect(), connected_parts(neighbours).concat()].map(|order| Band::new(order, neighbours));
        // Where no order gives a band, the written one is kept, so that its author decides how the factors fill in.
        if searched.reach < written.reach && 2 * searched.reach < count { searched } else { written }
    }

    fn new(order: Vec<usize>, neighbours: &Neighbours) -> Band {
        let mut position = vec![0; order.len()];
        order.iter().enumerate().for_each(|(at, &row)| position[row] = at);
        let farthest = |row: usize| neighbours[row].iter().map(|&other| position[other].abs_diff(position[row])).max();
        Band { reach: (0..order.len()).filter_map(farthest).max().unwrap_or(0), order }
    }

    /// The positions in one row of the band, which is also how many evaluations differencing it takes.
    pub fn width(&self) -> usize {
        self.order.len().min(2 * self.reach + 1)
    }
}

/// Each connected part in the order of Cuthill and McKee: level by level, from one of its ends.
fn connected_parts(neighbours: &Neighbours) -> Vec<Vec<usize>> {
    let from = |start: usize| {
        let (mut part, mut visited) = (vec![start], 0);
        while let Some(&row) = part.get(visited) {
            let mut next: Vec<usize> = neighbours[row].iter().copied().filter(|other| !part.contains(other)).collect();
            next.sort_by_key(|&other| neighbours[other].len());
            part.extend(next);
            visited += 1;
        }
        part
    };
    let mut parts: Vec<Vec<usize>> = Vec::new();
    for row in 0..neighbours.len() {
        if !parts.iter().any(|part| part.contains(&row)) {
            parts.push(from(from(row).pop().unwrap_or(row)));
        }
    }
    parts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Problem;

    fn reach(rate: impl Fn(usize) -> String) -> usize {
        let text: String = (0..40).map(|i| format!("states.x{i} = 0\ndynamics.x{i} = '{}'\n", rate(i))).collect();
        let (_, band) =
            Band::of_equations_and_states(Problem::parse(&format!("time.end = 1\n{text}")).unwrap().model());
        assert!(band.order.len() == 40 && (0..40).all(|state| band.order.contains(&state)));
        band.reach
    }

    #[test]
    fn a_band_is_found_in_whatever_order_the_states_are_written() {
        assert_eq!(reach(|i| format!("-x{i}")), 0);
        assert_eq!(reach(|i| format!("x{} - x{i}", (i + 1).min(39))), 1);
        // A ring is folded in two.
        assert_eq!(reach(|i| format!("x{} - x{i}", (i + 7) % 40)), 2);
        // Two fields along one rod, written one after the other.
        assert!(reach(|i| format!("x{} - x{i} * x{}", i / 20 * 20 + (i % 20).saturating_sub(1), (i + 20) % 40)) <= 3);
        assert_eq!(reach(|i| format!("x0 - x{i}")), 39);
    }

    #[test]
    fn states_are_coupled_through_the_equations_that_are_solved_together() {
        let reaches = |coupling: &str| {
            let cell = |i: usize| {
                let (left, right) = (i.saturating_sub(1), (i + 1).min(19));
                format!(
                    "states.x{i} = 0\nalgebraic.q{i} = 0\ndynamics.x{i} = 'q{i} - q{right}'\n\
                     equations.e{i} = 'q{i} == x{left} - x{i} + {}'\n",
                    coupling.replace('#', &right.to_string())
                )
            };
            let problem = Problem::parse(&format!("time.end = 1\n{}", (0..20).map(cell).collect::<String>())).unwrap();
            let (equations, states) = Band::of_equations_and_states(problem.model());
            (equations.reach, states.reach)
        };
        assert_eq!((reaches("1"), reaches("q# / 2")), ((0, 1), (1, 19)));
    }
}
