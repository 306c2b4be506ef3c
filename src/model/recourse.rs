//! Inputs whose later nodes each scenario chooses for itself. The first scenario's are the plan's own.

use super::Model;
use super::input::Input;
use super::plan::Plan;
use std::borrow::Cow;
use std::ops::Range;

impl Input {
    /// The nodes that each scenario has for itself. Those that a shrinking horizon has passed are not counted as shared.
    pub fn own_nodes(&self, plan: &Plan) -> Range<usize> {
        let Some(shared) = self.shared else { return 0..0 };
        let times = &plan.numbers[self.times.clone()];
        let passed = times.partition_point(|&time| time <= plan.start()).saturating_sub(1);
        (passed + shared).min(times.len())..times.len()
    }
}

impl Model {
    /// The scenarios that have a plan of their own, or 1.
    pub fn branches(&self) -> usize {
        if self.inputs.iter().any(|input| input.shared.is_some()) { self.constants.base_count() } else { 1 }
    }

    /// The plan that a scenario follows.
    pub fn branch<'p>(&self, plan: &'p Plan, scenario: usize) -> Cow<'p, Plan> {
        let Some(own) = (scenario % (plan.branches.len() + 1)).checked_sub(1).map(|index| &plan.branches[index]) else {
            return Cow::Borrowed(plan);
        };
        let mut branch = plan.trunk();
        for (input, nodes) in self.inputs.iter().map(|input| (input, input.own_nodes(plan))) {
            branch.numbers[input.values.clone()][nodes.clone()].copy_from_slice(&own[input.values.clone()][nodes]);
        }
        Cow::Owned(branch)
    }

    /// Gives `plan` the branches that `of` makes, for the second scenario and each after it.
    pub fn grow_branches<E>(
        &self,
        plan: &mut Plan,
        mut of: impl FnMut(usize) -> std::result::Result<Plan, E>,
    ) -> std::result::Result<(), E> {
        plan.branches = (1..self.branches())
            .map(|index| Ok(of(index)?.numbers[..self.layout.ends].to_vec()))
            .collect::<std::result::Result<_, E>>()?;
        Ok(())
    }
}
