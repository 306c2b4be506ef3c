//! Precedence-climbing parser. The tree is stored flat, children first, so that a long sum needs no deep stack.

use super::lexer::{SyntaxError, Token, tokenize};
use super::{Binary, Unary};
use std::ops::Range;

pub const MAX_NESTING: usize = 200;

/// A node of the tree. Numbers in it are positions of earlier items.
#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Number(f64),
    Name(String),
    /// An index of a comprehension, or an argument of a function.
    Local(String),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
    Call(String, Vec<usize>),
    /// `a @ b`, and `a .* b`.
    Product(usize, usize),
    EachProduct(usize, usize),
    List(Vec<usize>),
    /// An expression, and the loops that repeat it, the outermost first.
    Comprehension(usize, Vec<Loop>),
    Index(usize, Vec<Pick>),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Loop {
    pub name: String,
    pub first: usize,
    pub last: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pick {
    One(usize),
    /// From the first to the last, where either may be left out.
    Slice(Option<usize>, Option<usize>),
}

impl Item {
    /// The same item in a tree that has `offset` more before it.
    pub fn after(self, offset: usize) -> Item {
        let all = |items: Vec<usize>| items.into_iter().map(|item| item + offset).collect();
        let pick = |pick: Pick| match pick {
            Pick::One(index) => Pick::One(index + offset),
            Pick::Slice(first, last) => Pick::Slice(first.map(|first| first + offset), last.map(|last| last + offset)),
        };
        let moved = |Loop { name, first, last }| Loop { name, first: first + offset, last: last + offset };
        match self {
            Item::Number(_) | Item::Name(_) | Item::Local(_) => self,
            Item::Unary(op, a) => Item::Unary(op, a + offset),
            Item::Binary(op, a, b) => Item::Binary(op, a + offset, b + offset),
            Item::Call(name, arguments) => Item::Call(name, all(arguments)),
            Item::Product(a, b) => Item::Product(a + offset, b + offset),
            Item::EachProduct(a, b) => Item::EachProduct(a + offset, b + offset),
            Item::List(items) => Item::List(all(items)),
            Item::Comprehension(body, loops) => {
                Item::Comprehension(body + offset, loops.into_iter().map(moved).collect())
            }
            Item::Index(array, picks) => Item::Index(array + offset, picks.into_iter().map(pick).collect()),
        }
    }
}

/// Makes a name local among some items.
pub fn bind(items: &mut [(Item, Range<usize>)], local: &str) {
    for (item, _) in items.iter_mut().filter(|(item, _)| matches!(item, Item::Name(name) if name == local)) {
        *item = Item::Local(local.into());
    }
}

/// A parsed expression: items with their place in the text. The last one is the root.
#[derive(Clone, Debug, PartialEq)]
pub struct Syntax {
    pub items: Vec<(Item, Range<usize>)>,
}

impl Syntax {
    pub fn parse(text: &str) -> Result<Syntax, SyntaxError> {
        let mut parser = Parser { text, tokens: tokenize(text)?, next: 0, depth: 0, items: Vec::new() };
        if parser.tokens.len() == 1 {
            return Err(SyntaxError::new(0..text.len(), "the expression is blank"));
        }
        parser.expression(0)?;
        match parser.peek() {
            Token::End => Ok(Syntax { items: parser.items }),
            _ => Err(parser.unexpected("an operator")),
        }
    }

    pub fn root(&self) -> usize {
        self.items.len() - 1
    }

    /// The names that it reads or calls.
    pub fn mentions(&self) -> impl Iterator<Item = &str> {
        self.items.iter().filter_map(|(item, _)| {
            if let Item::Name(name) | Item::Call(name, _) = item { Some(name.as_str()) } else { None }
        })
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.items.iter().filter_map(|(item, _)| if let Item::Name(name) = item { Some(name.as_str()) } else { None })
    }
}

const MOST_LOOPS: usize = 8;
const NOT: u8 = 3;
const COMPARISON: u8 = 4;
const NEGATION: u8 = 7;

/// An infix operator's operation, binding power, and whether its operands are swapped.
fn infix(token: Token) -> Option<(Binary, u8, bool)> {
    let Token::Symbol(symbol) = token else { return None };
    Some(match symbol {
        "or" => (Binary::Or, 1, false),
        "and" => (Binary::And, 2, false),
        "<" | ">" => (Binary::Less, COMPARISON, symbol == ">"),
        "<=" | ">=" => (Binary::AtMost, COMPARISON, symbol == ">="),
        "==" => (Binary::Equal, COMPARISON, false),
        "!=" => (Binary::Unequal, COMPARISON, false),
        "+" => (Binary::Add, 5, false),
        "-" => (Binary::Sub, 5, false),
        "*" | ".*" | "@" => (Binary::Mul, 6, false),
        "/" => (Binary::Div, 6, false),
        "%" => (Binary::Rem, 6, false),
        "^" => (Binary::Pow, 8, false),
        _ => return None,
    })
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<(Token<'a>, Range<usize>)>,
    next: usize,
    depth: usize,
    items: Vec<(Item, Range<usize>)>,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Token<'a> {
        self.tokens[self.next].0
    }

    fn span(&self) -> Range<usize> {
        self.tokens[self.next].1.clone()
    }

    fn eat(&mut self, symbol: &'static str) -> bool {
        let found = self.peek() == Token::Symbol(symbol);
        self.next += usize::from(found);
        found
    }

    fn push(&mut self, item: Item, span: Range<usize>) -> usize {
        self.items.push((item, span));
        self.items.len() - 1
    }

    fn unexpected(&self, wanted: &str) -> SyntaxError {
        let found = &self.text[self.span()];
        let before = self.next.checked_sub(1).map_or("", |i| &self.text[self.tokens[i].1.clone()]);
        let message = match self.peek() {
            Token::End => format!("the expression ends where {wanted} is expected"),
            Token::Name("if" | "else" | "then") => format!("unexpected `{found}`: write `if(test, a, b)`"),
            Token::Name(_) | Token::Symbol("(") => {
                format!("an operator is missing before `{found}`: to multiply, write `{before} * {found}`")
            }
            Token::Symbol(",") if self.depth == 0 => "unexpected `,`: write decimals with a point, as in `0.5`".into(),
            _ => format!("expected {wanted}, found `{found}`"),
        };
        SyntaxError::new(self.span(), message)
    }

    fn expression(&mut self, weakest: u8) -> Result<usize, SyntaxError> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(SyntaxError::new(self.span(), format!("nested more than {MAX_NESTING} deep, the limit")));
        }
        let mut left = self.operand()?;
        // In `a < b < c`, the second comparison starts from `b`.
        let mut chained = None;
        while let Some((op, power, swapped)) = infix(self.peek()).filter(|(_, power, _)| *power >= weakest) {
            let (span, token) = (self.span(), self.peek());
            self.next += 1;
            let right = self.expression(if op == Binary::Pow { power } else { power + 1 })?;
            let from = chained.filter(|_| power == COMPARISON);
            let (a, b) = if swapped { (right, from.unwrap_or(left)) } else { (from.unwrap_or(left), right) };
            let item = match token {
                Token::Symbol("@") => Item::Product(a, b),
                Token::Symbol(".*") => Item::EachProduct(a, b),
                _ => Item::Binary(op, a, b),
            };
            let result = self.push(item, span.clone());
            left = if from.is_some() { self.push(Item::Binary(Binary::And, left, result), span) } else { result };
            chained = (power == COMPARISON).then_some(right);
        }
        self.depth -= 1;
        Ok(left)
    }

    /// Whether an item is a comprehension that has just been read, with no brackets of its own.
    fn is_generated(&self, item: usize) -> bool {
        matches!(self.items[item], (Item::Comprehension(..), ref span) if span.end == self.tokens[self.next - 2].1.end)
    }

    /// Expressions between commas, up to a closing bracket.
    fn sequence(&mut self, closing: &'static str) -> Result<Vec<usize>, SyntaxError> {
        let mut items = Vec::new();
        while !self.eat(closing) {
            if !items.is_empty() && !self.eat(",") {
                return Err(self.unexpected(&format!("`,` or `{closing}`")));
            }
            let (first, item) = (self.items.len(), self.expression(0)?);
            items.push(if self.peek() == Token::Name("for") { self.comprehension(first, item)? } else { item });
        }
        Ok(items)
    }

    /// The loops after a body, whose items begin at `first`.
    fn comprehension(&mut self, first: usize, body: usize) -> Result<usize, SyntaxError> {
        let (mut loops, start) = (Vec::<Loop>::new(), self.span().start);
        while self.peek() == Token::Name("for") {
            self.next += 1;
            let (Token::Name(name), Some((Token::Name("in"), _))) = (self.peek(), self.tokens.get(self.next + 1))
            else {
                return Err(SyntaxError::new(self.span(), "a loop is written `for i in 1:n`"));
            };
            self.next += 2;
            let (before, from) = (self.items.len(), self.expression(0)?);
            if !self.eat(":") || loops.len() == MOST_LOOPS {
                return Err(SyntaxError::new(
                    self.span(),
                    format!("a loop is written `for i in 1:n`, up to {MOST_LOOPS} times"),
                ));
            }
            let last = self.expression(0)?;
            loops.iter().for_each(|outer| bind(&mut self.items[before..], &outer.name));
            bind(&mut self.items[first..=body], name);
            loops.push(Loop { name: name.into(), first: from, last });
        }
        Ok(self.push(Item::Comprehension(body, loops), start..self.tokens[self.next - 1].1.end))
    }

    fn picks(&mut self) -> Result<Vec<Pick>, SyntaxError> {
        let mut picks = Vec::new();
        loop {
            let first = (self.peek() != Token::Symbol(":")).then(|| self.expression(0)).transpose()?;
            picks.push(match (first, self.eat(":")) {
                (Some(index), false) => Pick::One(index),
                _ => Pick::Slice(
                    first,
                    (!matches!(self.peek(), Token::Symbol("," | "]"))).then(|| self.expression(0)).transpose()?,
                ),
            });
            if self.eat("]") {
                return Ok(picks);
            } else if !self.eat(",") {
                return Err(self.unexpected("`,` or `]`"));
            }
        }
    }

    fn operand(&mut self) -> Result<usize, SyntaxError> {
        let (token, span) = (self.peek(), self.span());
        if !matches!(token, Token::Number(_) | Token::Name(_) | Token::Symbol("-" | "+" | "not" | "(" | "[")) {
            return Err(self.unexpected("a number or a name"));
        }
        self.next += 1;
        let mut value = match token {
            Token::Number(value) => self.push(Item::Number(value), span),
            Token::Name(name) if self.eat("(") => {
                let arguments = self.sequence(")")?;
                self.push(Item::Call(name.into(), arguments), span)
            }
            Token::Name(name) => self.push(Item::Name(name.into()), span),
            Token::Symbol("[") => match self.sequence("]")?[..] {
                [only] if self.is_generated(only) => only,
                ref items => self.push(Item::List(items.to_vec()), span),
            },
            Token::Symbol("+") => self.expression(NEGATION)?,
            Token::Symbol(symbol @ ("-" | "not")) => {
                let (op, power) = if symbol == "-" { (Unary::Neg, NEGATION) } else { (Unary::Not, NOT) };
                let inner = self.expression(power)?;
                self.push(Item::Unary(op, inner), span)
            }
            _ => {
                let inner = self.expression(0)?;
                if !self.eat(")") {
                    return Err(self.unexpected("`)`"));
                }
                inner
            }
        };
        for _ in 0..2 {
            let opening = self.span();
            if self.eat("[") {
                let picks = self.picks()?;
                value = self.push(Item::Index(value, picks), opening.start..self.tokens[self.next - 1].1.end);
            }
        }
        for (symbol, exponent) in [("²", 2.0), ("³", 3.0)] {
            let span = self.span();
            if self.eat(symbol) {
                let exponent = self.push(Item::Number(exponent), span.clone());
                value = self.push(Item::Binary(Binary::Pow, value, exponent), span);
                break;
            }
        }
        Ok(value)
    }
}
