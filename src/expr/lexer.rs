//! Splits an expression into tokens, and recognises habits from other languages.

use std::ops::Range;

#[derive(Clone, Debug, PartialEq)]
pub struct SyntaxError {
    pub span: Range<usize>,
    pub message: String,
}

impl SyntaxError {
    pub fn new(span: Range<usize>, message: impl Into<String>) -> SyntaxError {
        SyntaxError { span, message: message.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    Number(f64),
    Name(&'a str),
    Symbol(&'static str),
    End,
}

/// Each spelling, longer ones first, with the symbol it stands for.
#[rustfmt::skip]
const SYMBOLS: [(&str, &str); 37] = [
    ("**", "^"), ("<=", "<="), (">=", ">="), ("==", "=="), ("!=", "!="), ("~=", "!="), ("&&", "and"), ("||", "or"),
    (".*", ".*"), ("@", "@"), ("[", "["), ("]", "]"), (":", ":"), ("./", "/"), (".^", "^"), ("+", "+"), ("-", "-"), ("*", "*"), ("/", "/"), ("%", "%"), ("^", "^"),
    ("<", "<"), (">", ">"), ("(", "("), (")", ")"), (",", ","), ("−", "-"), ("–", "-"), ("×", "*"), ("·", "*"),
    ("⋅", "*"), ("÷", "/"), ("≤", "<="), ("≥", ">="), ("≠", "!="), ("²", "²"), ("³", "³"),
];

fn starts_name(c: char) -> bool {
    c.is_alphabetic() || c == '_'
}

fn continues_name(c: char) -> bool {
    // Combining accents belong to their letter; a superscript digit is a power.
    (c.is_alphanumeric() || c == '_' || ('\u{300}'..='\u{36f}').contains(&c)) && !"²³¹⁰⁴⁵⁶⁷⁸⁹".contains(c)
}

/// Whether an expression can refer to `text`.
pub fn is_name(text: &str) -> bool {
    text.starts_with(starts_name) && text.chars().all(continues_name) && !matches!(text, "and" | "or" | "not")
}

fn name_length(text: &str) -> usize {
    text.find(|c| !continues_name(c)).unwrap_or(text.len())
}

fn number_length(text: &str) -> usize {
    let digits = |from: usize| from + text[from..].bytes().take_while(u8::is_ascii_digit).count();
    let mut end = digits(0);
    if text[end..].starts_with('.') {
        end = digits(end + 1);
    }
    if text[end..].starts_with(['e', 'E']) {
        let sign = text[end + 1..].chars().next().filter(|c| "+-−".contains(*c)).map_or(0, char::len_utf8);
        if digits(end + 1 + sign) > end + 1 + sign {
            end = digits(end + 1 + sign);
        }
    }
    end
}

fn stray(rest: &str, c: char) -> String {
    let hint = match c {
        '=' if rest.starts_with("=<") => "write `<=`",
        '=' if rest.starts_with("=>") => "write `>=`",
        '=' => "write `==` to compare",
        '&' => "write `and`",
        '|' => "write `or`, or `abs(x)` for an absolute value",
        '!' | '~' => "write `not`",
        '?' => "write `if(test, a, b)`",
        '{' | '}' => "group with `(` and `)`, and write an array as `[a, b]`",
        '\'' => "write `der(x)` for a derivative, in [equations], or `transpose(A)`",
        ';' if rest.contains(']') => "write a matrix as a list of rows, `[[a, b], [c, d]]`",
        ';' | '#' => "an expression is one formula; put comments after the closing quote",
        _ => return format!("unexpected character `{}`", c.escape_debug()),
    };
    format!("unexpected `{c}`: {hint}")
}

pub fn tokenize(text: &str) -> Result<Vec<(Token<'_>, Range<usize>)>, SyntaxError> {
    let (mut tokens, mut at) = (Vec::new(), 0);
    while let Some(c) = text[at..].chars().next() {
        let rest = &text[at..];
        let (token, length) = if c.is_whitespace() {
            at += c.len_utf8();
            continue;
        } else if rest.strip_prefix('.').unwrap_or(rest).starts_with(|c: char| c.is_ascii_digit()) {
            let length = number_length(rest);
            match rest[..length].replace('−', "-").parse::<f64>() {
                Ok(value) if value.is_finite() => (Token::Number(value), length),
                _ => return Err(SyntaxError::new(at..at + length, "this number is too large")),
            }
        } else if starts_name(c) {
            let length = name_length(rest);
            if let Some(member) = rest[length..].strip_prefix('.').filter(|after| after.starts_with(starts_name)) {
                let member = &member[..name_length(member)];
                let message = format!("names have no prefix: write `{member}`, not `{}.{member}`", &rest[..length]);
                return Err(SyntaxError::new(at..at + length + 1 + member.len(), message));
            }
            let keyword = ["and", "or", "not"].into_iter().find(|word| *word == &rest[..length]);
            (keyword.map_or(Token::Name(&rest[..length]), Token::Symbol), length)
        } else if let Some((spelling, symbol)) = SYMBOLS.iter().find(|(spelling, _)| rest.starts_with(spelling)) {
            (Token::Symbol(symbol), spelling.len())
        } else {
            return Err(SyntaxError::new(at..at + c.len_utf8(), stray(rest, c)));
        };
        tokens.push((token, at..at + length));
        at += length;
    }
    tokens.push((Token::End, text.len()..text.len()));
    Ok(tokens)
}
