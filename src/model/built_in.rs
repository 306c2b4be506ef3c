//! The names and functions that every file has, and the hints for those that other languages have.

use crate::error::suggestion;
use crate::expr::{ARRAY_FUNCTIONS, FUNCTIONS, Graph, Id, arity_error};

pub fn built_in(name: &str) -> Option<f64> {
    match name {
        "pi" | "π" => Some(std::f64::consts::PI),
        "e" => Some(std::f64::consts::E),
        _ => None,
    }
}

pub fn truth_hint(name: &str) -> Option<String> {
    let value = ["false", "true"].iter().position(|word| name.eq_ignore_ascii_case(word))?;
    Some(format!("there is no `{name}`: a test is 1 or 0, so write {value}"))
}

/// Calls a built-in function; `others` are further names to suggest.
pub fn call<'a>(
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
                "inv" => "; write `solve(M, b)`".into(),
                "zeros" | "ones" | "eye" => {
                    "; write a loop, as in `[1 for i in 1:n]`, and `diag` of it for a matrix".into()
                }
                "clip" | "sat" => "; write `clamp(x, low, high)`".into(),
                "heaviside" | "step" => "; write `if(x > 0, 1, 0)`".into(),
                _ => suggestion(
                    &name.replace("arc", "a"),
                    FUNCTIONS.iter().map(|f| f.0).chain(ARRAY_FUNCTIONS).chain(others),
                ),
            };
            let short = name.replace("arc", "a");
            let known = FUNCTIONS.iter().any(|f| f.0 == short);
            format!("unknown function `{name}`{}", if known { format!("; write `{short}`") } else { hint })
        }
    })
}
