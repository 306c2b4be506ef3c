//! Numbers that are built into the model, and so must be the same in every scenario.

use super::builder::Builder;
use crate::error::Result;
use crate::expr::{Array, Id, MOST_ELEMENTS, Node, ScalarProgram, Shape, Tier};
use crate::model::source::Source;
use crate::problem::{Expr, Key, OneOrMany, Values};

impl Builder<'_> {
    fn is_shared(&self, constant: usize) -> bool {
        !self.moving.contains(&constant)
            && self
                .scenarios
                .iter()
                .chain(&self.plant)
                .all(|other| other.constants[constant] == self.scenarios[0].constants[constant])
    }

    fn build_in(&mut self, constant: usize) -> f64 {
        *self.model.constants.built_in.entry(constant).or_insert(self.scenarios[0].constants[constant])
    }

    /// Ties the model to the constants that some nodes read.
    pub fn build_in_all(&mut self, nodes: &[Id]) {
        for id in self.model.graph.reachable(nodes, |_| true) {
            if let Ok(constant) = self.model.constants.leaves.binary_search(&id) {
                self.build_in(constant);
            }
        }
    }

    /// A node's value, if that follows from constants that all scenarios share.
    pub fn known(&mut self, id: Id) -> Option<f64> {
        let graph = &self.model.graph;
        if let Some(value) = graph.literal(id).or_else(|| self.known.get(&id).copied()) {
            return Some(value);
        }
        let differs =
            |id: Id| self.model.constants.leaves.binary_search(&id).is_ok_and(|constant| !self.is_shared(constant));
        (graph.tier(id) == Tier::Constant && !graph.depends(&[id], differs)).then_some(())?;
        let mut values = self.model.scalar_values(&self.scenarios[0]);
        ScalarProgram::new(graph, &[id]).run(graph, &mut values);
        self.build_in_all(&[id]);
        Some(*self.known.entry(id).or_insert(values[id.index()]))
    }

    /// The same for a literal or an element of an array that is 0, 1 or -1.
    pub fn structural(&mut self, id: Id) -> Option<f64> {
        let is_plain = |value: &f64| *value == 0.0 || value.abs() == 1.0;
        if self.model.graph.node(id) != Node::Leaf {
            return self.model.graph.literal(id).filter(is_plain);
        }
        let constant = self.model.constants.leaves.binary_search(&id).ok()?;
        (is_plain(&self.scenarios[0].constants[constant]) && self.is_shared(constant)).then(|| self.build_in(constant))
    }

    fn fixed_source(&mut self, source: &Source) -> Result<Array<f64>> {
        for name in source.syntax.names() {
            for constant in self.model.constants.elements(name).map_or(0..0, |found| found.1) {
                if !self.is_shared(constant) {
                    let message = match self.moving.contains(&constant) {
                        true => format!(
                            "this is fixed when the file loads, but `{name}` changes with the estimate or over a range"
                        ),
                        false => {
                            format!("this is shared by all scenarios and the plant, but `{name}` differs between them")
                        }
                    };
                    return Err(self.document.error(&source.key, message));
                }
                self.build_in(constant);
            }
        }
        self.model.constants.evaluate(self.document, source, &self.scenarios[0].constants)
    }

    pub fn fixed(&mut self, key: &Key, values: &Values) -> Result<Array<f64>> {
        let source = self.source(key.clone(), values)?;
        self.fixed_source(&source)
    }

    /// It may be infinite.
    pub fn bound(&mut self, key: &Key, value: &Expr) -> Result<f64> {
        if let Expr::Number(number) = value {
            return Ok(*number);
        }
        self.fixed_source(&Source::parse(self.document, key.clone(), value)?)?
            .only()
            .map_err(|cause| self.document.error(key, cause))
    }

    /// One for each element of something of this shape, with the overrides of single elements.
    pub fn bounds(&mut self, key: &Key, values: Option<&Values>, shape: Shape) -> Result<Vec<Option<f64>>> {
        let given = values
            .map(|values| self.fixed(key, values)?.spread(shape).map_err(|cause| self.document.error(key, cause)))
            .transpose()?;
        let mut bounds = given.map_or(vec![None; shape.count()], |given| given.into_iter().map(Some).collect());
        for (place, key, value) in self.patches(key, shape)? {
            bounds[place] = Some(self.bound(&key, &value)?);
        }
        Ok(bounds)
    }

    pub fn checked_bounds(
        &mut self,
        key: &Key,
        (values, shape): (&Option<Values>, Shape),
        wanted: &str,
        test: impl Fn(f64) -> bool,
    ) -> Result<Vec<Option<f64>>> {
        let bounds = self.bounds(key, values.as_ref(), shape)?;
        let wrong = bounds.iter().flatten().copied().find(|&number| !test(number));
        wrong.map_or(Ok(bounds), |number| Err(self.document.error(key, format!("must be {wanted}, not {number}"))))
    }

    /// `None` if there is no `size`.
    pub fn shape(&mut self, key: &Key, size: &Option<OneOrMany<Expr>>) -> Result<Option<Shape>> {
        let (key, wanted) = (key.join("size"), format!("a whole number from 1 to the limit of {MOST_ELEMENTS}"));
        let is_size = |n: f64| (n - n.round()).abs() < 1e-9 && (1.0..=MOST_ELEMENTS as f64).contains(&n.round());
        let mut count = |size: &Expr| self.checked(&key, size, &wanted, is_size).map(|n| n.round() as usize);
        let shape = match size {
            None => return Ok(None),
            Some(OneOrMany::One(size)) => Some(Shape::Vector(count(size)?)),
            Some(OneOrMany::Many(sizes)) => match &sizes[..] {
                [size] => Some(Shape::Vector(count(size)?)),
                [rows, columns] => Some(Shape::Matrix(count(rows)?, count(columns)?)),
                _ => None,
            },
        };
        let message = || format!("give one size or two, for no more elements than the limit of {MOST_ELEMENTS}");
        shape
            .filter(|shape| shape.count() <= MOST_ELEMENTS)
            .map(Some)
            .ok_or_else(|| self.document.error(&key, message()))
    }

    pub fn number(&mut self, key: &Key, value: &Expr) -> Result<f64> {
        self.checked(key, value, "a finite number", f64::is_finite)
    }

    pub fn positive(&mut self, key: &Key, value: &Expr) -> Result<f64> {
        self.checked(key, value, "a finite number above 0", |x| x > 0.0 && x.is_finite())
    }

    pub fn non_negative(&mut self, key: &Key, value: &Expr) -> Result<f64> {
        self.checked(key, value, "a finite number, 0 or more", |x| x >= 0.0 && x.is_finite())
    }

    pub fn checked(&mut self, key: &Key, value: &Expr, wanted: &str, test: impl Fn(f64) -> bool) -> Result<f64> {
        let number = self.bound(key, value)?;
        if test(number) { Ok(number) } else { Err(self.document.error(key, format!("must be {wanted}, not {number}"))) }
    }
}
