//! Reads `shared`, which says how many nodes all scenarios have in common.

use super::builder::Builder;
use crate::error::Result;
use crate::model::Role;
use crate::problem;
use crate::problem::{Key, Switching, limits};

impl Builder<'_> {
    /// `None` where all `count` nodes are common, or there is nobody to share them with.
    pub fn shared_nodes(&mut self, key: &Key, input: &problem::Input, count: usize) -> Result<Option<usize>> {
        let (Some(shared), key) = (&input.shared, key.join("shared")) else { return Ok(None) };
        let shared = self.checked(&key, shared, "a whole number, 0 or more", |n| n >= 0.0 && n.fract() == 0.0)?;
        let (branches, role) = (self.model.constants.base_count(), self.model.role);
        let refusal = if input.switching == Some(Switching::Free) {
            "free switching leaves open how long the shared nodes last; use a fixed grid".into()
        } else if branches > limits::BRANCHES {
            format!("more scenarios than the limit of {} would have inputs of their own", limits::BRANCHES)
        } else if shared == 0.0 && role == Role::Controller {
            "a controller applies the first node before it knows the scenario, so this must be 1 or more".into()
        } else {
            if branches == 1 && self.model.constants.has_ranges() {
                self.warn(format!("{key} has no effect: one plan must cope with a whole range; give `values` for scenarios that can react"));
            }
            return Ok(Some(shared as usize).filter(|&shared| shared < count && branches > 1 && !role.is_driven()));
        };
        Err(self.document.error(&key, refusal))
    }
}
