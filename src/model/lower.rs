//! Turns syntax trees into graph nodes, resolving names and checking that each may be used where it stands.

use super::builder::Builder;
use super::{Capture, Watch};
use crate::error::{Error, Result, suggestion};
use crate::expr::{Binary, FUNCTIONS, Graph, Id, Item, Syntax, Tier, is_name};
use crate::problem::{Document, Expr, Key, limits};
use std::ops::Range;

const SUMMARIES: [(&str, usize); 4] = [("initial", 1), ("at", 2), ("peak", 1), ("variation", 1)];

/// A parsed value of the file, and where it stands.
#[derive(Clone, Debug)]
pub struct Source {
    pub key: Key,
    pub syntax: Syntax,
    /// Where a `%` stands before a word, as a comment does in MATLAB.
    comment: Option<usize>,
}

impl Source {
    pub fn parse(document: &Document, key: Key, value: &Expr) -> Result<Source> {
        let text = match value {
            Expr::Number(number) => return Ok(Source { key, syntax: Syntax::number(*number), comment: None }),
            Expr::Text(text) => text,
        };
        let is_comment = |&at: &usize| text[at + 1..].trim_start().starts_with(|c: char| c.is_alphabetic() || c == '[');
        let source = Source {
            key,
            syntax: Syntax::number(0.0),
            comment: text.match_indices('%').map(|found| found.0).rfind(is_comment),
        };
        let syntax = Syntax::parse(text).map_err(|error| source.error(document, &error.span, error.message))?;
        Ok(Source { syntax, ..source })
    }

    pub fn error(&self, document: &Document, span: &Range<usize>, message: impl std::fmt::Display) -> Error {
        let message = message.to_string();
        let Some(comment) = self.comment.filter(|&at| at < span.start) else {
            return document.error_inside(&self.key, span.clone(), message);
        };
        let hint = "`%` is the remainder here; a comment goes after the closing quote, and starts with #";
        match message.starts_with("an operator is missing") {
            true => document.error_inside(&self.key, comment..comment + 1, hint),
            false => document.error_inside(&self.key, span.clone(), format!("{message} ({hint})")),
        }
    }
}

/// When an expression is evaluated, which decides what it may name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Before a simulation: constants and variables.
    Start,
    Running,
    /// At the final time, where the summaries of a trajectory exist too.
    Final,
}

fn built_in(name: &str) -> Option<f64> {
    match name {
        "pi" | "π" => Some(std::f64::consts::PI),
        "e" => Some(std::f64::consts::E),
        _ => None,
    }
}

fn truth_hint(name: &str) -> Option<String> {
    let value = ["false", "true"].iter().position(|word| name.eq_ignore_ascii_case(word))?;
    Some(format!("there is no `{name}`: a test is 1 or 0, so write {value}"))
}

fn arity_error(name: &str, wanted: usize, given: usize) -> String {
    format!("`{name}` takes {wanted} argument{}, not {given}", if wanted == 1 { "" } else { "s" })
}

/// Calls a built-in function; `others` are further names to suggest.
fn call<'a>(
    graph: &mut Graph,
    name: &str,
    arguments: &[Id],
    others: impl Iterator<Item = &'a str>,
) -> std::result::Result<Id, String> {
    graph.call(name, arguments).ok_or_else(|| match FUNCTIONS.iter().find(|(known, _)| *known == name) {
        Some((_, wanted)) => arity_error(name, wanted.unwrap_or(1), arguments.len()),
        None => {
            let hint = match name {
                "pow" | "power" => "; write `a^b`".into(),
                "mod" | "rem" | "fmod" => "; write `a % b`".into(),
                "where" | "ifelse" | "if_else" => "; write `if(test, a, b)`".into(),
                "clip" | "sat" => "; write `clamp(x, low, high)`".into(),
                "heaviside" | "step" => "; write `if(x > 0, 1, 0)`".into(),
                _ => suggestion(&name.replace("arc", "a"), FUNCTIONS.iter().map(|f| f.0).chain(others)),
            };
            let short = name.replace("arc", "a");
            let known = FUNCTIONS.iter().any(|f| f.0 == short);
            format!("unknown function `{name}`{}", if known { format!("; write `{short}`") } else { hint })
        }
    })
}

/// The value of an expression whose names all have values already.
pub fn lower_plain<'a>(
    document: &Document,
    source: &Source,
    value_of: impl Fn(&str) -> Option<f64>,
    mut known: impl Iterator<Item = &'a str>,
) -> Result<f64> {
    if let [(Item::Number(value), _)] = source.syntax.items[..] {
        return Ok(value);
    }
    let (mut graph, mut ids) = (Graph::default(), Vec::<Id>::new());
    for (item, span) in &source.syntax.items {
        let id = match item {
            Item::Number(value) => Ok(graph.number(*value)),
            Item::Name(name) => value_of(name).or(built_in(name)).map(|value| graph.number(value)).ok_or_else(|| {
                truth_hint(name).unwrap_or_else(|| {
                    format!(
                        "`{name}` is not a constant, and only constants can be used here{}",
                        suggestion(name, &mut known)
                    )
                })
            }),
            Item::Unary(op, a) => Ok(graph.unary(*op, ids[*a])),
            Item::Binary(op, a, b) => Ok(graph.binary(*op, ids[*a], ids[*b])),
            Item::Call(name, arguments) => {
                call(&mut graph, name, &arguments.iter().map(|&i| ids[i]).collect::<Vec<_>>(), std::iter::empty())
                    .map_err(|message| {
                        message.replacen("unknown function", "only built-in functions can be used here, not", 1)
                    })
            }
        };
        ids.push(id.map_err(|message| source.error(document, span, message))?);
    }
    Ok(ids.last().and_then(|&id| graph.literal(id)).unwrap_or(f64::NAN))
}

impl Builder<'_> {
    /// Reserves a name for the thing at `key`.
    pub fn declare(&mut self, key: &Key, name: &str) -> Result<()> {
        let fault = if let Some(state) = name.strip_suffix("(0)") {
            format!("`{name}` cannot be a name: give the initial value under [states], as `{state} = ...`")
        } else if !is_name(name) {
            format!("`{name}` cannot be a name: use letters, digits and _, and start with a letter")
        } else if matches!(name, "t" | "pi") {
            format!("`{name}` is built in; choose another name")
        } else if let Some(first) = self.declared.insert(name.into(), key.clone()) {
            format!("`{name}` is declared twice; the other is {first}")
        } else {
            return Ok(());
        };
        Err(self.document.error_on_key(key, fault))
    }

    pub fn is_function(name: &str) -> bool {
        name == "der" || FUNCTIONS.iter().any(|f| f.0 == name) || SUMMARIES.iter().any(|f| f.0 == name)
    }

    /// A number that is built into the model, and so must be the same in every scenario. It may be infinite.
    pub fn bound(&mut self, key: &Key, value: &Expr) -> Result<f64> {
        if let Expr::Number(number) = value {
            return Ok(*number);
        }
        let source = Source::parse(self.document, key.clone(), value)?;
        let (constants, first) = (&mut self.model.constants, &self.scenarios[0]);
        for name in source.syntax.names() {
            let Some(index) = constants.position(name) else { continue };
            if self.scenarios.iter().chain(&self.plant).any(|other| other.constants[index] != first.constants[index]) {
                let message =
                    format!("this is shared by all scenarios and the plant, but `{name}` differs between them");
                return Err(self.document.error(key, message));
            }
            constants.built_in.push((index, first.constants[index]));
        }
        constants.evaluate(self.document, &source, &first.constants)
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

    pub fn expression(&mut self, key: Key, value: &Expr, scope: Scope) -> Result<Id> {
        let source = Source::parse(self.document, key, value)?;
        self.root(&source, scope)
    }

    pub fn root(&mut self, source: &Source, scope: Scope) -> Result<Id> {
        self.items(source, scope).map(|ids| ids[ids.len() - 1])
    }

    /// The node of each item of the tree.
    pub fn items(&mut self, source: &Source, scope: Scope) -> Result<Vec<Id>> {
        let mut ids: Vec<Id> = Vec::with_capacity(source.syntax.items.len());
        for (item, span) in &source.syntax.items {
            let id = match item {
                Item::Number(value) => Ok(self.model.graph.number(*value)),
                Item::Name(name) => self.name(name, scope),
                Item::Unary(op, a) => Ok(self.model.graph.unary(*op, ids[*a])),
                Item::Binary(op, a, b) => Ok(self.model.graph.binary(*op, ids[*a], ids[*b])),
                Item::Call(name, arguments) => {
                    let named = arguments.first().and_then(|&i| match &source.syntax.items[i].0 {
                        Item::Name(name) => Some(name.as_str()),
                        _ => None,
                    });
                    let arguments: Vec<Id> = arguments.iter().map(|&i| ids[i]).collect();
                    self.function(&source.key, name, &arguments, named, scope)
                }
            };
            let id = id.map_err(|message| source.error(self.document, span, message))?;
            ids.push(self.with_soft_edge(id));
            self.check_size(&source.key)?;
        }
        Ok(ids)
    }

    pub fn check_size(&self, key: &Key) -> Result<()> {
        if self.model.graph.size() <= limits::OPERATIONS {
            return Ok(());
        }
        Err(self
            .document
            .error_on_key(key, format!("the model grows past the limit of {} operations", limits::OPERATIONS)))
    }

    fn name(&mut self, name: &str, scope: Scope) -> std::result::Result<Id, String> {
        match (self.names.get(name), built_in(name)) {
            (Some(&id), _) if scope == Scope::Start && self.model.graph.tier(id) > Tier::Run => {
                Err(format!("`{name}` changes with time, and only constants and variables can be used here"))
            }
            (Some(&id), _) => Ok(id),
            _ if self.tables.contains_key(name) => Err(format!("`{name}` is a table: call it, as in `{name}(t)`")),
            _ if self.declared.contains_key(name) => {
                Err(format!("`{name}` is not known yet here: use constants and variables"))
            }
            (None, Some(value)) => Ok(self.model.graph.number(value)),
            _ if Self::is_function(name) => Err(format!("`{name}` is a function: call it, as in `{name}(x)`")),
            _ if name == "time" => Err("unknown name `time`; time is `t`".into()),
            _ => Err(truth_hint(name).unwrap_or_else(|| {
                format!(
                    "unknown name `{name}`{}",
                    suggestion(name, self.declared.keys().map(String::as_str).chain(["pi"]))
                )
            })),
        }
    }

    /// `named` is the first argument, if that is a bare name.
    fn function(
        &mut self,
        key: &Key,
        name: &str,
        arguments: &[Id],
        named: Option<&str>,
        scope: Scope,
    ) -> std::result::Result<Id, String> {
        if let Some(table) = self.tables.get(name) {
            if arguments.len() != table.dimensions() {
                return Err(arity_error(name, table.dimensions(), arguments.len()));
            }
            self.model.table_uses.extend(table.uses(name, arguments, scope == Scope::Final));
            return Ok(table.lookup(&mut self.model.graph, arguments));
        }
        if name == "der" {
            let rate =
                named.filter(|_| arguments.len() == 1 && scope != Scope::Start).and_then(|state| self.rates.get(state));
            return rate.copied().ok_or("`der` takes the name of a state, and belongs in [equations]".into());
        }
        match SUMMARIES.iter().find(|(summary, _)| *summary == name) {
            Some(_) if scope != Scope::Final => {
                Err(format!("`{name}` can be used only in cost.terminal and boundary constraints"))
            }
            Some(&(_, wanted)) if wanted != arguments.len() => Err(arity_error(name, wanted, arguments.len())),
            Some(("variation", _)) => self.variation(named),
            Some(_) => self.summary(key, name, arguments),
            None if self.declared.contains_key(name) && !Self::is_function(name) => {
                Err(self.not_a_function(name, arguments))
            }
            None => {
                let others = self.tables.keys().map(String::as_str).chain(SUMMARIES.iter().map(|summary| summary.0));
                call(&mut self.model.graph, name, arguments, others)
            }
        }
    }

    fn not_a_function(&self, name: &str, arguments: &[Id]) -> String {
        let is_signal = self.names.get(name).is_some_and(|&id| self.model.graph.tier(id) > Tier::Run);
        let time = arguments
            .first()
            .filter(|_| is_signal && arguments.len() == 1)
            .and_then(|&id| self.model.graph.literal(id));
        let hint = match time {
            Some(time) if time == self.model.start => format!(
                "its initial value is given in [states], and is `initial({name})` in cost.terminal and boundary \
                 constraints; anywhere else, make it a constant"
            ),
            Some(time) => format!("write `at({time}, {name})`, in cost.terminal or a boundary constraint"),
            None => format!("write `{name}` alone for its value, or `{name} * (...)` to multiply"),
        };
        format!("`{name}` is not a function: {hint}")
    }

    fn summary(&mut self, key: &Key, name: &str, arguments: &[Id]) -> std::result::Result<Id, String> {
        let (node, time) = (arguments[arguments.len() - 1], (name == "at").then(|| arguments[0]));
        if let Some(&known) = self.summaries.get(&(name == "peak", time, node)) {
            return Ok(known);
        }
        if self.summaries.len() >= limits::SUMMARIES {
            return Err(format!(
                "there are more uses of `initial`, `at` and `peak` than the limit of {}",
                limits::SUMMARIES
            ));
        }
        let model = &mut self.model;
        if model.graph.depends(&[node], |id| self.summaries.values().any(|&leaf| leaf == id)) {
            return Err(format!("`{name}` cannot contain `initial`, `at` or `peak`"));
        }
        if time.is_some_and(|time| model.graph.tier(time) > Tier::Run) {
            return Err("the time in `at(time, expression)` must be an expression of constants and variables".into());
        }
        let leaf = model.graph.leaf(Tier::Instant);
        match name {
            "peak" => {
                model.watches.push(Watch { key: key.clone(), node, peak: leaf, is_residual: false, is_quartic: false })
            }
            _ => model.captures.push(Capture { time, node, leaf }),
        }
        self.summaries.insert((name == "peak", time, node), leaf);
        Ok(leaf)
    }

    fn variation(&mut self, input: Option<&str>) -> std::result::Result<Id, String> {
        let index =
            self.model.inputs.iter().position(|known| Some(known.name.as_str()) == input && !known.nodes.is_empty());
        let moves = self.moves(index.ok_or("`variation` takes the name of a hold, linear or polynomial input")?);
        Ok(self.model.graph.fold(Binary::Add, &moves, 0.0))
    }
}
