//! Expands a syntax tree into graph nodes, one for each element. Loops, indices and functions are gone after this.

use super::array::{MOST_ELEMENTS, too_many};
use super::parser::{Loop, MAX_NESTING, Pick};
use super::{Array, Binary, Graph, Id, Item, Shape, Syntax, algebra};
use std::sync::Arc;

/// The items and elements that one expression may visit. Shared nodes take no room, so the graph's limit is not enough.
const MOST_WORK: usize = 10_000_000;
/// A parser's level of nesting is at most two of ours, and functions may add as many again.
const DEEPEST: usize = 3 * MAX_NESTING;

#[derive(Debug)]
pub struct Function {
    pub parameters: Vec<String>,
    pub body: Syntax,
}

/// What an expression may name where it stands.
pub trait Names {
    fn graph(&mut self) -> &mut Graph;

    fn has_room(&mut self) -> Result<(), String>;

    fn value(&mut self, name: &str) -> Result<Array<Id>, String>;

    /// The numbers of a large matrix that never changes, which a product can read without a node for each.
    fn matrix(&self, _name: &str) -> Option<Array<f64>> {
        None
    }
    /// Calls a learned model, if there is one of this name.
    fn call_learned(&mut self, _name: &str, _arguments: &[Array<Id>]) -> Option<Result<Array<Id>, String>> {
        None
    }
    /// A node's value, if that is known when the file loads. The model is then tied to it.
    fn known(&mut self, id: Id) -> Option<f64>;

    /// Like `known`, for a factor of 0, 1 or -1 alone.
    fn structural(&mut self, id: Id) -> Option<f64>;

    /// What stands for an operation that has just been added.
    fn finish(&mut self, id: Id) -> Id;

    fn function(&self, name: &str) -> Option<Arc<Function>>;

    /// Whether a name is called element by element, whatever built-in it shares that with.
    fn overrides(&self, name: &str) -> bool;

    /// Calls a function of numbers.
    fn call(&mut self, name: &str, arguments: &[Id]) -> Result<Id, String>;
}

#[derive(Debug)]
pub struct Fault {
    /// The function whose body holds the item, if any.
    pub function: Option<String>,
    pub item: usize,
    pub message: String,
    is_out_of_range: bool,
}

type ExpansionResult<T = Array<Id>> = Result<T, Box<Fault>>;

fn at(item: usize) -> impl Fn(String) -> Box<Fault> {
    move |message| Box::new(Fault { function: None, item, message, is_out_of_range: false })
}

struct Expander<'n> {
    names: &'n mut dyn Names,
    locals: Vec<(String, Array<Id>)>,
    local_reads: usize,
    work: usize,
    depth: usize,
}

/// The value of one item of a tree.
pub fn expand(names: &mut dyn Names, syntax: &Syntax, item: usize) -> ExpansionResult {
    Expander { names, locals: Vec::new(), local_reads: 0, work: 0, depth: 0 }.expand(syntax, item)
}

impl Expander<'_> {
    fn expand(&mut self, syntax: &Syntax, root: usize) -> ExpansionResult {
        self.depth += 1;
        // A long sum leans to the left, and is climbed in a loop.
        let (mut item, mut above) = (root, Vec::new());
        while let Item::Binary(_, left, _) | Item::Product(left, _) | Item::EachProduct(left, _) = syntax.items[item].0
        {
            above.push(std::mem::replace(&mut item, left));
        }
        let mut value = if self.depth > DEEPEST {
            Err(at(root)("functions are nested past the limit".into()))
        } else if let Some(product) = above.last().and_then(|&parent| self.matrix_first(syntax, parent)) {
            above.pop();
            product
        } else {
            self.operand(syntax, item)
        };
        for item in above.into_iter().rev() {
            value = value.and_then(|left| self.combine(syntax, item, &left));
        }
        self.depth -= 1;
        value
    }

    fn named_matrix(&self, syntax: &Syntax, item: usize) -> Option<Array<f64>> {
        if let Item::Name(name) = &syntax.items[item].0 { self.names.matrix(name) } else { None }
    }

    /// `None` unless the item is a product that begins with a large matrix's name.
    fn matrix_first(&mut self, syntax: &Syntax, item: usize) -> Option<ExpansionResult> {
        let (Item::Product(left, right) | Item::Binary(Binary::Mul, left, right)) = syntax.items[item].0 else {
            return None;
        };
        let matrix = self.named_matrix(syntax, left)?;
        Some(self.expand(syntax, right).and_then(|right| match algebra::whole_product(self.names, &matrix, &right) {
            Some(product) => Ok(product),
            None => self.operand(syntax, left).and_then(|left| self.apply(syntax, item, &left, &right)),
        }))
    }

    fn spend(&mut self, work: usize) -> Result<(), String> {
        self.work += work;
        if self.work > MOST_WORK {
            Err(format!("this expands past the limit of {MOST_WORK} steps"))
        } else {
            self.names.has_room()
        }
    }

    /// Applies an operation to each element.
    fn each(
        &mut self,
        arrays: &[&Array<Id>],
        mut operation: impl FnMut(&mut dyn Names, &[Id]) -> Result<Id, String>,
    ) -> Result<Array<Id>, String> {
        let (shape, mut operands) = (Array::common_shape(arrays)?, Vec::with_capacity(arrays.len()));
        let entry = |place: usize| {
            self.spend(1)?;
            operands.clear();
            operands.extend(arrays.iter().map(|array| array.at(place)));
            operation(self.names, &operands).map(|id| self.names.finish(id))
        };
        Ok(Array { shape, items: (0..shape.count()).map(entry).collect::<Result<_, _>>()? })
    }

    fn combine(&mut self, syntax: &Syntax, item: usize, left: &Array<Id>) -> ExpansionResult {
        let (Item::Binary(_, _, right) | Item::Product(_, right) | Item::EachProduct(_, right)) = syntax.items[item].0
        else {
            return Ok(left.clone());
        };
        let matrix = self.named_matrix(syntax, right).filter(|_| matches!(syntax.items[item].0, Item::Product(..)));
        match matrix.and_then(|matrix| algebra::whole_product(self.names, &matrix.transposed(), left)) {
            Some(product) => Ok(product),
            None => self.expand(syntax, right).and_then(|right| self.apply(syntax, item, left, &right)),
        }
    }

    fn apply(&mut self, syntax: &Syntax, item: usize, left: &Array<Id>, right: &Array<Id>) -> ExpansionResult {
        let op = if let Item::Binary(op, ..) = syntax.items[item].0 { op } else { Binary::Mul };
        let value = match (&syntax.items[item].0, left.shape, right.shape) {
            (Item::Product(..), ..) | (Item::Binary(Binary::Mul, ..), Shape::Matrix(..), Shape::Vector(_)) => self
                .spend(left.items.len().max(right.items.len()))
                .and_then(|()| algebra::product(self.names, left, right)),
            (Item::Binary(Binary::Mul, ..), Shape::Matrix(..) | Shape::Vector(_), Shape::Matrix(..)) => Err(format!(
                "`*` is ambiguous for {} with {}: write `@` for their product, or `.*` for each element's",
                left.shape, right.shape
            )),
            _ => self.each(&[left, right], |names, ids| Ok(names.graph().binary(op, ids[0], ids[1]))),
        };
        value.map_err(at(item))
    }

    fn operand(&mut self, syntax: &Syntax, item: usize) -> ExpansionResult {
        self.spend(1).map_err(at(item))?;
        match &syntax.items[item].0 {
            Item::Number(value) => Ok(Array::scalar(self.names.graph().number(*value))),
            Item::Name(name) => self.names.value(name).map_err(at(item)),
            Item::Local(name) => {
                self.local_reads += 1;
                let found = self.locals.iter().rfind(|local| local.0 == *name).map(|local| local.1.clone());
                found.ok_or_else(|| at(item)(format!("`{name}` has no value here")))
            }
            Item::Unary(op, inner) => {
                let inner = self.expand(syntax, *inner)?;
                self.each(&[&inner], |names, ids| Ok(names.graph().unary(*op, ids[0]))).map_err(at(item))
            }
            Item::Call(name, arguments) => self.call(syntax, item, name, arguments),
            Item::List(items) => Array::stack(&self.all(syntax, items)?, false).map_err(at(item)),
            Item::Comprehension(body, loops) => {
                let mut rows = Vec::new();
                self.repeat(syntax, (item, *body), loops, &mut rows)?;
                Array::stack(&rows, true).map_err(at(item))
            }
            Item::Index(array, picks) => self.index(syntax, item, *array, picks),
            Item::Binary(..) | Item::Product(..) | Item::EachProduct(..) => self.expand(syntax, item),
        }
    }

    fn all(&mut self, syntax: &Syntax, items: &[usize]) -> ExpansionResult<Vec<Array<Id>>> {
        items.iter().map(|&item| self.expand(syntax, item)).collect()
    }

    fn whole_number(&mut self, syntax: &Syntax, item: usize) -> ExpansionResult<i64> {
        let id = self.expand(syntax, item)?.only().map_err(at(item))?;
        match self.names.known(id) {
            Some(value) if (value - value.round()).abs() < 1e-9 && value.abs() < 1e15 => Ok(value.round() as i64),
            Some(value) => Err(at(item)(format!("an index must be a whole number, not {value}"))),
            None => Err(at(item)("an index must be known when the file loads, and the same in every scenario; to choose at run time, use `if` or a table".into())),
        }
    }

    fn repeat(
        &mut self,
        syntax: &Syntax,
        (item, body): (usize, usize),
        loops: &[Loop],
        rows: &mut Vec<Array<Id>>,
    ) -> ExpansionResult<()> {
        let Some((Loop { name, first, last }, inner)) = loops.split_first() else {
            rows.push(self.expand(syntax, body)?);
            let is_small = rows.len().saturating_mul(rows[rows.len() - 1].items.len()) <= MOST_ELEMENTS;
            return if is_small { Ok(()) } else { Err(at(item)(too_many())) };
        };
        let (first, last) = (self.whole_number(syntax, *first)?, self.whole_number(syntax, *last)?);
        if last - first >= MOST_ELEMENTS as i64 {
            return Err(at(item)(too_many()));
        }
        for index in first..=last {
            self.locals.push((name.clone(), Array::scalar(self.names.graph().number(index as f64))));
            let done = self.repeat(syntax, (item, body), inner, rows);
            self.locals.pop();
            done?;
        }
        Ok(())
    }

    fn index(&mut self, syntax: &Syntax, item: usize, array: usize, picks: &[Pick]) -> ExpansionResult {
        let array = self.expand(syntax, array)?;
        let sizes = match (array.shape, picks.len()) {
            (Shape::Vector(count), 1) => [count, 1],
            (Shape::Matrix(rows, columns), 1 | 2) => [rows, columns],
            (Shape::Scalar, _) => return Err(at(item)("a number has no index".into())),
            (shape, count) => return Err(at(item)(format!("{} cannot take {count} indices", shape.described()))),
        };
        let (mut ranges, mut is_kept) = (sizes.map(|size| 0..size), [true, matches!(array.shape, Shape::Matrix(..))]);
        for (axis, &pick) in picks.iter().enumerate() {
            let mut end = |item: Option<usize>, usual: usize| {
                item.map_or(Ok(usual as i64), |item| self.whole_number(syntax, item))
            };
            let (first, last) = match pick {
                Pick::One(index) => end(Some(index), 0).map(|index| (index, index))?,
                Pick::Slice(first, last) => (end(first, 1)?, end(last, sizes[axis])?),
            };
            if first <= last && (first < 1 || last > sizes[axis] as i64) {
                let message = if first < 1 {
                    format!("the index is {first}, and indices start at 1")
                } else {
                    format!("the index is {last}, past the end of {}", array.shape.described())
                };
                return Err(Box::new(Fault { function: None, item, message, is_out_of_range: true }));
            }
            ranges[axis] = if first <= last { first as usize - 1..last as usize } else { 0..0 };
            is_kept[axis] = matches!(pick, Pick::Slice(..));
        }
        let [rows, columns] = ranges;
        let shape = match is_kept {
            [true, true] => Shape::Matrix(rows.len(), columns.len()),
            [false, false] => Shape::Scalar,
            _ => Shape::Vector(rows.len() * columns.len()),
        };
        self.spend(shape.count()).map_err(at(item))?;
        Ok(Array::new(shape, rows.flat_map(|row| array.items[row * sizes[1]..][columns.clone()].iter().copied())))
    }

    /// A test on indices is decided now. So is one on constants alone, if a branch has an index out of range.
    fn choose(&mut self, syntax: &Syntax, item: usize, [test, then, otherwise]: [usize; 3]) -> ExpansionResult {
        let reads = self.local_reads;
        let test = self.expand(syntax, test)?;
        let decide = |own: &mut Self| {
            let truth = own.names.known(test.only().ok()?).filter(|truth| !truth.is_nan())?;
            Some(own.expand(syntax, if truth == 0.0 { otherwise } else { then }))
        };
        if let Some(decided) = (self.local_reads > reads).then(|| decide(self)).flatten() {
            return decided;
        }
        match self.all(syntax, &[then, otherwise]) {
            Ok(branches) => {
                self.each(&[&test, &branches[0], &branches[1]], |names, ids| names.call("if", ids)).map_err(at(item))
            }
            Err(fault) if fault.is_out_of_range => decide(self).unwrap_or(Err(fault)),
            Err(fault) => Err(fault),
        }
    }

    fn call(&mut self, syntax: &Syntax, item: usize, name: &str, arguments: &[usize]) -> ExpansionResult {
        if let ("if", &[test, then, otherwise]) = (name, arguments) {
            return self.choose(syntax, item, [test, then, otherwise]);
        }
        let arguments = self.all(syntax, arguments)?;
        self.spend(arguments.iter().map(|argument| argument.items.len()).sum()).map_err(at(item))?;
        if let Some(function) = self.names.function(name) {
            if function.parameters.len() != arguments.len() {
                return Err(at(item)(arity_error(name, function.parameters.len(), arguments.len())));
            }
            let outer =
                std::mem::replace(&mut self.locals, function.parameters.iter().cloned().zip(arguments).collect());
            let value = self.expand(&function.body, function.body.root());
            self.locals = outer;
            return value
                .map_err(|fault| Box::new(Fault { function: fault.function.clone().or(Some(name.into())), ..*fault }));
        }
        if let Some(value) = self.names.call_learned(name, &arguments) {
            return value.map_err(at(item));
        }
        let whole = if self.names.overrides(name) { None } else { algebra::call(self.names, name, &arguments) };
        whole
            .unwrap_or_else(|| self.each(&arguments.iter().collect::<Vec<_>>(), |names, ids| names.call(name, ids)))
            .map_err(at(item))
    }
}

pub fn arity_error(name: &str, wanted: usize, given: usize) -> String {
    format!("`{name}` takes {wanted} argument{}, not {given}", if wanted == 1 { "" } else { "s" })
}
