//! A value of the file as one syntax tree, and the way from an item of that tree back to its place.

use crate::error::{Error, Result};
use crate::expr::{Fault, Item, Syntax};
use crate::problem::{Document, Expr, Key, Sheet, Values};
use std::ops::Range;
use std::path::PathBuf;

/// One text among the values.
#[derive(Clone, Debug)]
struct Text {
    items: Range<usize>,
    key: Key,
    /// Where a `%` stands before a word, as a comment does in MATLAB.
    comment: Option<usize>,
}

impl Text {
    fn error(&self, document: &Document, span: &Range<usize>, message: String) -> Error {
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

#[derive(Clone, Debug)]
pub struct Source {
    pub key: Key,
    pub syntax: Syntax,
    texts: Vec<Text>,
    /// The data files that it was read from, and what there was to say of them.
    pub files: Vec<PathBuf>,
    pub warnings: Vec<String>,
}

impl Source {
    fn empty(key: Key) -> Source {
        Source { key, syntax: Syntax { items: Vec::new() }, texts: Vec::new(), files: Vec::new(), warnings: Vec::new() }
    }

    pub fn parse(document: &Document, key: Key, value: &Expr) -> Result<Source> {
        let mut source = Source::empty(key.clone());
        source.add_one(document, || key, value).map(|_| source)
    }

    pub fn of(document: &Document, key: Key, values: &Values) -> Result<Source> {
        let mut source = Source::empty(key.clone());
        source.add(document, &key, values).map(|_| source)
    }

    pub fn without_syntax(self) -> Source {
        Source { files: self.files, warnings: self.warnings, ..Source::empty(self.key) }
    }

    fn push(&mut self, item: Item) -> usize {
        self.syntax.items.push((item, 0..0));
        self.syntax.root()
    }

    fn add_one(&mut self, document: &Document, key: impl FnOnce() -> Key, value: &Expr) -> Result<usize> {
        let written = match value {
            Expr::Number(number) => return Ok(self.push(Item::Number(*number))),
            Expr::Text(written) => written,
        };
        let is_comment =
            |&at: &usize| written[at + 1..].trim_start().starts_with(|c: char| c.is_alphabetic() || c == '[');
        let (first, comment) =
            (self.syntax.items.len(), written.match_indices('%').map(|found| found.0).rfind(is_comment));
        let text = Text { items: 0..0, key: key(), comment };
        let syntax = Syntax::parse(written).map_err(|error| text.error(document, &error.span, error.message))?;
        self.syntax.items.extend(syntax.items.into_iter().map(|(item, span)| (item.after(first), span)));
        self.texts.push(Text { items: first..self.syntax.items.len(), ..text });
        Ok(self.syntax.root())
    }

    fn add(&mut self, document: &Document, key: &Key, values: &Values) -> Result<usize> {
        let items = match values {
            Values::One(value) => return self.add_one(document, || key.clone(), value),
            Values::List(list) => {
                let entry = |(index, entry): (usize, &Values)| match entry {
                    Values::One(value) => self.add_one(document, || key.join(index), value),
                    _ => self.add(document, &key.join(index), entry),
                };
                list.iter().enumerate().map(entry).collect::<Result<_>>()?
            }
            Values::File(written) => {
                let path = document.folder().join(&written.file);
                let rows = self.add_file(&path).map_err(|error| document.error(&key.join("file"), error))?;
                self.files.push(path);
                rows
            }
        };
        Ok(self.push(Item::List(items)))
    }

    /// The entries of a vector, or the rows of a matrix.
    fn add_file(&mut self, path: &std::path::Path) -> Result<Vec<usize>> {
        let sheet = Sheet::read_bare(path, &mut self.warnings)?;
        let columns = (0..sheet.header.len()).map(|column| sheet.numbers(column)).collect::<Result<Vec<_>>>()?;
        if columns.is_empty() {
            return Err(Error::in_file(path, "it has no rows of numbers"));
        } else if columns.len() == 1 || sheet.rows.len() == 1 {
            return Ok(columns.iter().flatten().map(|&number| self.push(Item::Number(number))).collect());
        }
        let row = |row: usize| {
            let entries = columns.iter().map(|column| self.push(Item::Number(column[row]))).collect();
            self.push(Item::List(entries))
        };
        Ok((0..sheet.rows.len()).map(row).collect())
    }

    pub fn error(&self, document: &Document, item: usize, message: impl std::fmt::Display) -> Error {
        match self.texts.iter().find(|text| text.items.contains(&item)) {
            Some(text) => text.error(document, &self.syntax.items[item].1, message.to_string()),
            None => document.error(&self.key, message),
        }
    }

    pub fn fault(&self, document: &Document, fault: &Fault) -> Error {
        self.error(document, fault.item, &fault.message)
    }
}
