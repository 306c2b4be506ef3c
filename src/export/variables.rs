//! The variables of the FMU. Its description and its library both take them from here, and a value reference is a place in the list.

use crate::expr::array_name;
use crate::mpc::{Port, Ports};
use std::collections::HashSet;

/// What a variable is to the controller, with its place in that list of `Ports`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Causality {
    Time,
    Reading(usize),
    Input(usize),
    Status,
    Estimate(usize),
    Spread(usize),
    Constant(usize),
    DerivedConstant(usize),
}

#[derive(Clone, Debug)]
pub struct Variable {
    pub name: String,
    pub causality: Causality,
    pub unit: Option<String>,
    pub start: f64,
}

/// The file's own names come first. One of ours that the file has taken gets underscores after it.
pub fn variables(ports: &Ports) -> Vec<Variable> {
    fn names(list: &[Port]) -> impl Iterator<Item = &str> {
        list.iter().map(|port| array_name(&port.name))
    }
    let declared: HashSet<&str> = names(&ports.inputs).chain(names(&ports.constants)).collect();
    let is_taken = |name: &str| declared.contains(name) || names(&ports.readings).any(|own| own == name);
    let free = |name: &str| {
        let mut name = name.to_string();
        while is_taken(&name) {
            name.push('_');
        }
        name
    };
    let own = |name: &str, causality| Variable { name: free(name), causality, unit: None, start: 0.0 };
    let of = |prefix: &str, port: &Port, causality| Variable {
        name: format!("{prefix}{}", port.name),
        causality,
        unit: port.unit.clone(),
        start: port.start,
    };
    let [measured, estimate, spread] = ["measured", "estimate", "spread"].map(|name| free(name) + ".");
    let mut all = vec![own("time", Causality::Time)];
    for (index, port) in ports.readings.iter().enumerate() {
        // A sensor may have the name of the input or the constant that it measures.
        let prefix = if declared.contains(array_name(&port.name)) { &measured } else { "" };
        all.push(of(prefix, port, Causality::Reading(index)));
    }
    all.extend(ports.inputs.iter().enumerate().map(|(index, port)| of("", port, Causality::Input(index))));
    all.push(own("status", Causality::Status));
    all.extend(ports.estimates.iter().enumerate().map(|(index, port)| of(&estimate, port, Causality::Estimate(index))));
    all.extend(ports.estimates.iter().enumerate().map(|(index, port)| of(&spread, port, Causality::Spread(index))));
    all.extend(ports.constants.iter().enumerate().map(|(index, port)| {
        of("", port, if port.is_derived { Causality::DerivedConstant(index) } else { Causality::Constant(index) })
    }));
    all
}
