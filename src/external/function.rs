//! Asks a simulator in the caller's own process, which takes arrays of numbers: for one point at a time, or for many.

use super::journal::Answer;
use super::launcher::Question;
use super::protocol::{Fault, Query};
use crate::halt::Halt;
use crate::model::External;
use crate::problem::{Arrays, Function};
use crate::sim::Samples;
use indexmap::IndexMap;

/// One answer for each of the `queries`, which all have the same times.
fn call(function: &Function, external: &External, queries: &[(&Query, &Samples)]) -> Vec<Answer> {
    let (times, points) = (&queries[0].0.times, queries.len());
    let mut numbers = times.clone();
    for input in 0..external.inputs.len() {
        queries.iter().for_each(|(query, _)| numbers.extend_from_slice(&query.inputs[input]));
    }
    (0..external.parameters.len()).for_each(|at| numbers.extend(queries.iter().map(|(query, _)| query.parameters[at])));
    (0..external.states.len()).for_each(|at| numbers.extend(queries.iter().map(|(query, _)| query.state[at])));
    let names = [
        external.inputs.iter().map(|own| own.0.as_str()).collect(),
        external.parameters.iter().map(|own| own.0.as_str()).collect(),
        external.state_names().collect(),
        external.outputs.iter().map(|own| own.name.as_str()).collect(),
    ];
    let outputs = match (function.call)(&Arrays { names, points, times: times.len(), numbers }) {
        Ok(outputs) if outputs.len() == external.outputs.len() * points * times.len() => outputs,
        Ok(_) => return vec![Err("its answer has not a value for each output, point and time".into()); points],
        Err(message) => return vec![Err(message); points],
    };
    let answer = |(point, (_, samples)): (usize, &(&Query, &Samples))| {
        let outputs: Vec<Vec<f64>> =
            outputs.chunks(times.len()).skip(point).step_by(points).map(<[f64]>::to_vec).collect();
        match outputs.iter().position(|values| !values.iter().all(|value| value.is_finite())) {
            Some(at) => Err(format!("its output `{}` holds a NaN or an infinity", external.outputs[at].name)),
            None => Ok(Samples { outputs, ..Samples::clone(samples) }.into()),
        }
    };
    queries.iter().enumerate().map(answer).collect()
}

/// `None` for a question that was skipped after a halt.
pub fn answer_all(
    function: &Function,
    external: &External,
    questions: &[&Question],
    halt: &Halt,
) -> Vec<Option<Answer>> {
    let (mut answers, mut calls) = (vec![None; questions.len()], IndexMap::<Vec<u64>, (Vec<_>, Vec<_>)>::new());
    for (index, question) in questions.iter().enumerate() {
        match &question.whole {
            Some(Ok((query, samples))) => {
                let shared = if function.is_batched {
                    query.times.iter().map(|time| time.to_bits()).collect()
                } else {
                    vec![index as u64]
                };
                let (places, queries) = calls.entry(shared).or_default();
                places.push(index);
                queries.push((query, samples));
            }
            Some(Err(Fault::Refused(message))) => answers[index] = Some(Err(message.clone())),
            _ => answers[index] = Some(Err("a function gets all its inputs in advance".into())),
        }
    }
    for (places, queries) in calls.values().take_while(|_| halt.reason().is_none()) {
        places.iter().zip(call(function, external, queries)).for_each(|(&index, answer)| answers[index] = Some(answer));
    }
    answers
}
