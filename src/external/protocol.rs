//! The lines that a worker reads and writes.

use crate::model::External;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

/// The numbers of a request, in the order in which the model has their names. An empty list is left out.
#[derive(Debug, Default)]
pub struct Query {
    pub times: Vec<f64>,
    pub inputs: Vec<Vec<f64>>,
    pub parameters: Vec<f64>,
    pub state: Vec<f64>,
    pub continues: bool,
}

impl Query {
    pub fn named(&self, external: &External) -> Request {
        let inputs = external.inputs.iter().map(|own| own.0.clone()).zip(self.inputs.iter().cloned());
        Request {
            times: self.times.clone(),
            inputs: inputs.filter(|(_, values)| !values.is_empty()).collect(),
            parameters: external
                .parameters
                .iter()
                .map(|own| own.0.clone())
                .zip(self.parameters.iter().copied())
                .collect(),
            state: external.state_names().map(String::from).zip(self.state.iter().copied()).collect(),
            continues: self.continues,
        }
    }
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Request {
    pub times: Vec<f64>,
    /// Each value is held from its time to the next.
    pub inputs: IndexMap<String, Vec<f64>>,
    pub parameters: IndexMap<String, f64>,
    /// Of a model that can be restarted, at the first time.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub state: IndexMap<String, f64>,
    /// For our FMU host only: go on from where the last request ended.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub continues: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Reply {
    /// Outputs that the problem does not use may hold anything.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outputs: Option<IndexMap<String, serde_json::Value>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<serde_json::Value>,
    /// From our FMU host only: nothing is wrong with the request, but it needs a new process.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_spent: bool,
    /// From our FMU host only, with an error: the times that it had got through.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reached: Option<usize>,
}

/// Why there is no usable answer.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The model said so in good order, and can be asked again.
    Refused(String),
    /// The worker can no longer be trusted.
    Broken(String),
    /// The worker has to be replaced before it can answer.
    Spent,
    Halted,
}

pub fn excerpt(text: &str) -> String {
    let kept: String = text.trim().chars().take(200).collect();
    if kept.len() < text.trim().len() { kept + "..." } else { kept }
}

/// One finite value per time, for each wanted output.
pub fn read_reply<'a>(line: &str, wanted: impl Iterator<Item = &'a str>, times: usize) -> Result<Vec<Vec<f64>>, Fault> {
    let reply: Reply = serde_json::from_str(line).map_err(|_| {
        let is_not_finite = line.starts_with('{') && (line.contains("NaN") || line.contains("Infinity"));
        let fault = if is_not_finite {
            "holds a NaN or an infinity"
        } else {
            "is not a JSON object (other text belongs on standard error)"
        };
        Fault::Broken(format!("its reply {fault}: {}", excerpt(line)))
    })?;
    if reply.is_spent {
        return Err(Fault::Spent);
    } else if let Some(error) = reply.error {
        return Err(Fault::Refused(
            error.as_str().map_or_else(|| excerpt(&error.to_string()), |text| text.chars().take(1000).collect()),
        ));
    }
    let outputs = reply
        .outputs
        .ok_or_else(|| Fault::Broken(format!("its reply has neither `outputs` nor `error`: {}", excerpt(line))))?;
    let read = |name: &str| {
        let hint = || crate::error::suggestion(name, outputs.keys().map(String::as_str));
        let values = outputs.get(name).ok_or_else(|| format!("its reply has no output `{name}`{}", hint()))?;
        let numbers = values.as_array().and_then(|values| {
            values.iter().map(|value| value.as_f64().or(value.as_bool().map(f64::from))).collect::<Option<Vec<f64>>>()
        });
        match numbers {
            Some(numbers) if numbers.len() == times => Ok(numbers),
            Some(numbers) => Err(format!("its output `{name}` has {} values for {times} times", numbers.len())),
            None => Err(format!("its output `{name}` is NaN, or not an array of numbers")),
        }
    };
    wanted.map(|name| read(name).map_err(Fault::Broken)).collect()
}
