//! Learned models: each is a function of arrays, whose call puts its arithmetic in the graph.

use super::Builder;
use crate::error::Result;
use crate::expr::{Array, Id, MOST_ELEMENTS, too_many};
use crate::onnx::Network;
use crate::problem::{Key, Learned};
use std::collections::HashMap;

pub struct LearnedFunction {
    network: Network,
    /// As the problem names it.
    file: String,
    /// A model is often called once for each element of its result.
    calls: HashMap<Vec<Vec<Id>>, Array<Id>>,
}

impl Builder<'_> {
    pub fn learned(&mut self, name: &str, written: &Learned) -> Result<()> {
        let key = Key::new("learned").join(name);
        self.declare(&key, name)?;
        if Self::is_function(name) {
            return Err(self
                .document
                .error_on_key(&key, format!("`{name}` is a built-in function; choose another name")));
        }
        let path = self.document.folder().join(&written.file);
        let network = Network::load(&path, written.output.as_deref())
            .map_err(|cause| self.document.error(&key.join("file"), format!("{}: {cause}", path.display())))?;
        self.model.info.files.extend(network.files.iter().cloned());
        self.model.info.learned.push((name.into(), network.signature()));
        self.learned
            .insert(name.into(), LearnedFunction { network, file: written.file.clone(), calls: HashMap::new() });
        Ok(())
    }

    /// `None` if no learned model has this name.
    pub fn call_learned(
        &mut self,
        name: &str,
        arguments: &[Array<Id>],
    ) -> Option<std::result::Result<Array<Id>, String>> {
        let LearnedFunction { network, file, calls } = self.learned.get_mut(name)?;
        let arguments: Vec<Vec<Id>> = arguments.iter().map(|argument| argument.items.to_vec()).collect();
        if let Some(known) = calls.get(&arguments) {
            return Some(Ok(known.clone()));
        }
        let called = network.call(&mut self.model.graph, &arguments.iter().map(Vec::as_slice).collect::<Vec<_>>());
        Some(match called.and_then(|nodes| if nodes.len() > MOST_ELEMENTS { Err(too_many()) } else { Ok(nodes) }) {
            Ok(nodes) => Ok(calls.entry(arguments).or_insert(Array::vector(nodes)).clone()),
            Err(cause) => Err(format!("`{name}` ({file}): {cause}")),
        })
    }
}
