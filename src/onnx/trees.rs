//! Ensembles of regression trees, as nested `if`s. ONNX has two operators for them, which differ only in how they list the trees.

use super::Result;
use super::attributes::{Call, unsupported};
use super::linear::samples;
use super::tensor::{Arithmetic, Tensor, Value, count_of, place};
use crate::expr::Binary;
use std::collections::{BTreeMap, HashMap, HashSet};

/// In the order of the numbers that `TreeEnsemble` gives them.
const TESTS: [&str; 6] = ["BRANCH_LEQ", "BRANCH_LT", "BRANCH_GTE", "BRANCH_GT", "BRANCH_EQ", "BRANCH_NEQ"];
const AGGREGATES: [&str; 4] = ["AVERAGE", "SUM", "MIN", "MAX"];
const UNEVEN: &str = "its lists of nodes and leaves differ in length";

enum TreeNode {
    /// The weight for each target that it has one for.
    Leaf(BTreeMap<usize, f64>),
    /// `test` is a place in `TESTS`. The first branch is taken where it holds.
    Branch { feature: i64, test: usize, threshold: f64, branches: [usize; 2] },
}

struct Ensemble {
    nodes: Vec<TreeNode>,
    roots: Vec<usize>,
    /// One for each target.
    offsets: Vec<f64>,
    aggregate: &'static str,
}

fn holds(arithmetic: &mut Arithmetic, test: usize, feature: Value, threshold: f64) -> Value {
    match TESTS[test] {
        "BRANCH_LEQ" => arithmetic.binary(Binary::AtMost, feature, threshold),
        "BRANCH_LT" => arithmetic.binary(Binary::Less, feature, threshold),
        "BRANCH_GTE" => arithmetic.binary(Binary::AtMost, threshold, feature),
        "BRANCH_GT" => arithmetic.binary(Binary::Less, threshold, feature),
        "BRANCH_EQ" => arithmetic.binary(Binary::Equal, feature, threshold),
        _ => arithmetic.binary(Binary::Unequal, feature, threshold),
    }
}

impl Ensemble {
    /// Each tree's nodes, with every branch before its children.
    fn trees(&self) -> Result<Vec<Vec<usize>>> {
        let mut is_seen = vec![false; self.nodes.len()];
        let tree = |&root: &usize| {
            let (mut order, mut open) = (Vec::new(), vec![root]);
            while let Some(at) = open.pop() {
                order.push(at);
                if let TreeNode::Branch { branches, .. } = &self.nodes[at] {
                    (!std::mem::replace(&mut is_seen[at], true))
                        .then_some(())
                        .ok_or("its branches do not form trees")?;
                    open.extend(branches);
                }
            }
            Ok(order)
        };
        self.roots.iter().map(tree).collect()
    }

    fn value(&self, arithmetic: &mut Arithmetic, tree: &[usize], features: &[Value], target: usize) -> Result<Value> {
        let mut values: HashMap<usize, Value> = HashMap::new();
        for &at in tree.iter().rev() {
            let value = match &self.nodes[at] {
                TreeNode::Leaf(weights) => match weights.get(&target) {
                    None if matches!(self.aggregate, "MIN" | "MAX") => return Err("a leaf lacks a target".into()),
                    weight => weight.copied().unwrap_or(0.0).into(),
                },
                &TreeNode::Branch { feature, test, threshold, branches } => {
                    let test = holds(arithmetic, test, features[place(feature, features.len(), "feature")?], threshold);
                    arithmetic.select(test, values[&branches[0]], values[&branches[1]])
                }
            };
            values.insert(at, value);
            arithmetic.spend(1)?;
        }
        Ok(values[&tree[0]])
    }

    fn predict(&self, arithmetic: &mut Arithmetic, x: &Tensor) -> Result<Tensor> {
        let (x, trees) = (samples(x)?, self.trees()?);
        let dims = vec![x.dims[0], self.offsets.len()];
        let mut predictions = Vec::with_capacity(count_of(&dims)?);
        for features in x.values.chunks(x.dims[1]) {
            for (target, &offset) in self.offsets.iter().enumerate() {
                let votes = trees.iter().map(|tree| self.value(arithmetic, tree, features, target));
                let votes = votes.collect::<Result<Vec<Value>>>()?;
                let (op, share) = match self.aggregate {
                    "MIN" => (Binary::Min, 1.0),
                    "MAX" => (Binary::Max, 1.0),
                    "AVERAGE" => (Binary::Add, 1.0 / votes.len() as f64),
                    _ => (Binary::Add, 1.0),
                };
                let total = arithmetic.fold(op, &votes, 0.0);
                predictions.push(arithmetic.affine(share, total, offset));
            }
        }
        Ok(Tensor::new(dims, predictions))
    }
}

fn targets(call: &Call) -> Result<usize> {
    count_of(&[usize::try_from(call.integer("n_targets", 1)).unwrap_or(usize::MAX)])
}

fn entry<T: Copy>(list: &[T], at: usize) -> Result<T> {
    list.get(at).copied().ok_or_else(|| UNEVEN.into())
}

/// `TreeEnsembleRegressor`, which names each node by its tree and its number in that.
pub fn regressor(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    call.require_text("post_transform", "NONE")?;
    let (trees, numbers, modes) =
        (call.integers("nodes_treeids"), call.integers("nodes_nodeids"), call.texts("nodes_modes"));
    let places: HashMap<(i64, i64), usize> = trees.iter().copied().zip(numbers.iter().copied()).zip(0..).collect();
    (places.len() == trees.len()).then_some(()).ok_or("its nodes do not each have a number of their own")?;
    let find = |tree: i64, number: i64| {
        places.get(&(tree, number)).copied().ok_or(format!("the tree {tree} has no node {number}"))
    };
    let (thresholds, mut children) = (call.floats("nodes_values"), HashSet::<usize>::new());
    let node = |at: usize| {
        let mode = entry(&modes, at)?;
        let Some(test) = TESTS.iter().position(|&known| known == mode) else {
            return if mode == "LEAF" {
                Ok(TreeNode::Leaf(BTreeMap::new()))
            } else {
                Err(unsupported("nodes_modes", mode))
            };
        };
        let branch = |list: &str| find(trees[at], entry(call.integers(list), at)?);
        let branches = [branch("nodes_truenodeids")?, branch("nodes_falsenodeids")?];
        children.extend(branches);
        let (feature, threshold) = (entry(call.integers("nodes_featureids"), at)?, entry(&thresholds, at)?);
        Ok(TreeNode::Branch { feature, test, threshold, branches })
    };
    let (mut nodes, targets) = ((0..trees.len()).map(node).collect::<Result<Vec<TreeNode>>>()?, targets(call)?);
    for (at, weight) in call.floats("target_weights").into_iter().enumerate() {
        let of = |list: &str| entry(call.integers(list), at);
        if let TreeNode::Leaf(weights) = &mut nodes[find(of("target_treeids")?, of("target_nodeids")?)?] {
            *weights.entry(place(of("target_ids")?, targets, "target")?).or_default() += weight;
        }
    }
    let roots: Vec<usize> = (0..nodes.len()).filter(|at| !children.contains(at)).collect();
    (roots.len() == trees.iter().collect::<HashSet<_>>().len())
        .then_some(())
        .ok_or("its branches do not form trees")?;
    let offsets = Some(call.floats("base_values")).filter(|own| !own.is_empty()).unwrap_or(vec![0.0; targets]);
    (offsets.len() == targets).then_some(()).ok_or("it has not one base value for each target")?;
    let written = call.text("aggregate_function", "SUM");
    let aggregate =
        AGGREGATES.into_iter().find(|&own| own == written).ok_or_else(|| unsupported("aggregate_function", written))?;
    Ensemble { nodes, roots, offsets, aggregate }.predict(arithmetic, call.operand(0)?)
}

/// `TreeEnsemble`, which lists its branches and its leaves apart.
pub fn ensemble(arithmetic: &mut Arithmetic, call: &Call) -> Result<Tensor> {
    call.require("post_transform", 0)?;
    let (features, targets) = (call.integers("nodes_featureids"), targets(call)?);
    let (thresholds, modes, weights) =
        (call.floats("nodes_splits"), call.floats("nodes_modes"), call.floats("leaf_weights"));
    let branch = |at: usize| {
        let child = |side: &str| {
            let of = |list: &str| entry(call.integers(&format!("nodes_{side}{list}")), at);
            match of("leafs")? {
                0 => place(of("nodeids")?, features.len(), "node"),
                _ => place(of("nodeids")?, weights.len(), "leaf").map(|leaf| features.len() + leaf),
            }
        };
        let (test, threshold) = (entry(&modes, at)? as usize, entry(&thresholds, at)?);
        TESTS.get(test).ok_or_else(|| unsupported("nodes_modes", test))?;
        Ok(TreeNode::Branch { feature: features[at], test, threshold, branches: [child("true")?, child("false")?] })
    };
    let leaf = |at: usize| {
        let target = place(entry(call.integers("leaf_targetids"), at)?, targets, "target")?;
        Ok(TreeNode::Leaf([(target, weights[at])].into()))
    };
    let nodes = (0..features.len()).map(branch).chain((0..weights.len()).map(leaf)).collect::<Result<_>>()?;
    let roots =
        call.integers("tree_roots").iter().map(|&root| place(root, features.len(), "node")).collect::<Result<_>>()?;
    let written = call.integer("aggregate_function", 1);
    let aggregate = entry(&AGGREGATES, written as usize).map_err(|_| unsupported("aggregate_function", written))?;
    Ensemble { nodes, roots, offsets: vec![0.0; targets], aggregate }.predict(arithmetic, call.operand(0)?)
}
