//! What the FMU's library needs, besides the problem's own text, to build the controller that was exported.

use super::resources::{PROBLEM, relocate};
use super::variables;
use crate::error::{Error, Result};
use crate::model::Role;
use crate::mpc::Controller;
use crate::problem::{Document, FORMAT, FittedValues, Override, limits, read_text};
use crate::solution::StoredPlan;
use crate::solve::{Options, Problem};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use std::path::Path;

pub const FILE_NAME: &str = "controller.json";

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub(super) format: u64,
    /// That of `modelDescription.xml`.
    pub token: String,
    /// Each key, and its value as TOML.
    pub(super) overrides: Vec<(String, String)>,
    pub(super) fit: Option<FittedValues>,
    pub(super) warm_start: Option<StoredPlan>,
    /// Where each path of the problem is among the resources.
    pub(super) files: IndexMap<String, String>,
    /// The names, by value reference.
    pub(super) variables: Vec<String>,
}

impl Manifest {
    pub fn read(resources: &Path) -> Result<Manifest> {
        let path = resources.join(FILE_NAME);
        let manifest = serde_json::from_str::<Manifest>(&read_text(&path, limits::DATA_BYTES, &mut Vec::new())?);
        let cause = "it is damaged, or was written by a newer nmpc-mads than the FMU's library";
        manifest.ok().filter(|own| own.format == FORMAT).ok_or_else(|| Error::in_file(&path, cause))
    }

    /// As it starts, with these values of its constants.
    pub fn controller(&self, resources: &Path, constants: &[(&str, f64)]) -> Result<Controller> {
        let mut document = Document::load(&resources.join(PROBLEM))?;
        self.overrides.iter().try_for_each(|(key, value)| document.apply(&Override::new(key, value)))?;
        if let Some(fit) = &self.fit {
            document = document.with_fit(fit);
        }
        relocate(&mut document, &self.files);
        constants
            .iter()
            .try_for_each(|&(key, value)| document.apply(&Override { key: key.into(), value: value.into() }))?;
        let warm_start = self.warm_start.clone().map(|plan| (plan, resources.join(FILE_NAME)));
        // A helping thread would still be running when the importer unloads the library.
        let options = Options { warm_start, ..Options::default().threads(1) };
        let controller = Controller::of(Problem::build(document.into(), Role::Controller)?, &options)?;
        if variables(&controller.ports_with(&[])?).iter().map(|own| &own.name).ne(&self.variables) {
            return Err(Error::invalid(
                "the controller does not have the FMU's variables; to change a size, export it again with --set",
            ));
        }
        Ok(controller)
    }
}
