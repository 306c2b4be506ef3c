//! Large matrices of plain numbers that nothing changes, such as a network's weights. They are kept whole, and not as a
//! constant for each element.

use crate::expr::{
    Array, FEWEST_ENTRIES, Graph, Id, Item, MOST_ELEMENTS, Shape, Syntax, array_name, split_element, too_many,
};
use crate::model::source::Source;
use crate::problem::{Document, ProblemFile};

#[derive(Clone, Debug)]
pub struct FixedMatrix {
    pub numbers: Array<f64>,
    /// With no syntax left.
    pub source: Source,
}

fn numbers(syntax: &Syntax) -> Option<Array<f64>> {
    let list = |item: usize| if let Item::List(items) = &syntax.items[item].0 { Some(items) } else { None };
    let number = |&item: &usize| if let Item::Number(value) = syntax.items[item].0 { Some(value) } else { None };
    let rows: Vec<&Vec<usize>> = list(syntax.root())?.iter().map(|&row| list(row)).collect::<Option<_>>()?;
    let columns = rows.first()?.len();
    (rows.len() * columns >= FEWEST_ENTRIES && rows.iter().all(|row| row.len() == columns)).then_some(())?;
    let items = rows.iter().copied().flatten().map(number).collect::<Option<_>>()?;
    Some(Array { shape: Shape::Matrix(rows.len(), columns), items })
}

fn is_changed(document: &Document, file: &ProblemFile, name: &str) -> bool {
    let set = file.scenarios.values().chain([&file.mpc.plant]).flat_map(|table| table.keys());
    let mut written = set.chain(file.uncertain.keys()).chain(file.estimate.keys());
    written.any(|written| array_name(written) == name)
        || document.elements.iter().any(|element| element.array.0 == ["constants", name])
}

impl FixedMatrix {
    /// Gives the source back if it is no such matrix.
    pub fn of(document: &Document, file: &ProblemFile, name: &str, source: Source) -> Result<FixedMatrix, Box<Source>> {
        match numbers(&source.syntax).filter(|_| !is_changed(document, file, name)) {
            Some(numbers) => Ok(FixedMatrix { numbers, source: source.without_syntax() }),
            None => Err(source.into()),
        }
    }

    /// For any use but a product with a vector.
    pub fn literals(&self, graph: &mut Graph) -> Result<Array<Id>, String> {
        if self.numbers.items.len() > MOST_ELEMENTS {
            return Err(too_many() + ", so it can only multiply a vector");
        }
        Ok(Array::new(self.numbers.shape, self.numbers.items.iter().map(|&value| graph.number(value))))
    }
}

impl super::Constants {
    pub fn matrix(&self, name: &str) -> Option<&FixedMatrix> {
        self.matrices.get(name)
    }

    /// Of all constants, however they are kept.
    pub fn count(&self) -> usize {
        self.leaves.len() + self.matrices.values().map(|own| own.numbers.items.len()).sum::<usize>()
    }

    /// Whether a name is that of a constant or of one of its elements.
    pub fn has(&self, name: &str) -> bool {
        let is_entry = |(name, indices): (&str, Vec<usize>)| {
            self.matrix(name).is_some_and(|own| own.numbers.shape.place(&indices).is_ok())
        };
        self.position(name).is_some() || split_element(name).is_some_and(is_entry)
    }
}
