//! A model that has been read, with what one of its outputs needs, and a call of it.

use super::Result;
use super::attributes::{Call, Operation};
use super::file::{TensorReader, read_model};
use super::messages::{GraphProto, ModelProto, NodeProto, ValueInfo, data_type};
use super::operators::{Operator, is_default_domain};
use super::tensor::{Arithmetic, Tensor, count_of};
use crate::error::quoted;
use crate::expr::{Graph, Id};
use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

/// Before this version, arithmetic spread its operands by another rule.
const OLDEST_VERSION: i64 = 7;

#[derive(Debug)]
struct Argument {
    name: String,
    /// 0 where a size is left open.
    dims: Vec<usize>,
    is_whole: bool,
}

impl Argument {
    fn of(info: &ValueInfo) -> Result<Argument> {
        let kind = info.kind.as_ref().and_then(|kind| kind.tensor_type.as_ref());
        let kind = kind.ok_or_else(|| format!("its input `{}` is not a tensor", info.name))?;
        let dims = kind.shape.as_ref().map_or(vec![0, 0], |shape| {
            shape.dim.iter().map(|dim| usize::try_from(dim.dim_value).unwrap_or(0)).collect()
        });
        let is_whole = matches!(kind.elem_type, data_type::INT32 | data_type::INT64);
        count_of(&dims).map(|_| Argument { name: info.name.clone(), dims, is_whole })
    }

    /// For one sample of so many numbers. The last open size takes up what is left, unless that is the batch's.
    fn shape_for(&self, count: usize) -> std::result::Result<Vec<usize>, usize> {
        let mut dims: Vec<usize> = self.dims.iter().map(|&size| size.max(1)).collect();
        let known: usize = dims.iter().product();
        match (0..dims.len()).rfind(|&axis| self.dims[axis] == 0 && (axis > 0 || dims.len() == 1)) {
            Some(open) if count > 0 && count.is_multiple_of(known) => dims[open] = count / known,
            _ if count == known => {}
            // An export keeps the size of the batch that it was shown.
            _ if dims.len() > 1 && count == known / dims[0] => dims[0] = 1,
            _ => return Err(known),
        }
        Ok(dims)
    }
}

#[derive(Debug)]
pub struct Network {
    arguments: Vec<Argument>,
    weights: HashMap<String, Tensor>,
    /// In an order in which they can be run.
    operations: Vec<Operation>,
    output: String,
    version: i64,
    /// The model's own, and those of its external data.
    pub files: Vec<PathBuf>,
}

fn chosen_output(graph: &GraphProto, wanted: Option<&str>) -> Result<String> {
    let mut names = graph.output.iter().map(|output| output.name.as_str());
    let missing = match wanted {
        Some(wanted) if !graph.output.is_empty() => {
            format!("it has no output `{wanted}`, only {}", quoted(names.clone()))
        }
        _ => "it is damaged, or not ONNX: it has no outputs".into(),
    };
    names.find(|&name| wanted.is_none_or(|wanted| wanted == name)).map(String::from).ok_or(missing)
}

/// The nodes that lead to an output, and the names that they read. The file lists each node after those that it reads.
fn needed_for(output: &str, nodes: Vec<NodeProto>) -> (Vec<NodeProto>, HashSet<String>) {
    let (mut needed, mut read) = (Vec::new(), HashSet::from([output.to_string()]));
    for node in nodes.into_iter().rev() {
        if node.output.iter().any(|name| !name.is_empty() && read.contains(name)) {
            read.extend(node.input.iter().cloned());
            needed.push(node);
        }
    }
    needed.reverse();
    (needed, read)
}

fn refuse_unknown_operators(nodes: &[NodeProto]) -> Result<()> {
    let full_name = |node: &NodeProto| match is_default_domain(&node.domain) {
        true => node.op_type.clone(),
        false => format!("{}.{}", node.domain, node.op_type),
    };
    let mut unknown: Vec<String> = nodes.iter().filter(|node| Operator::of(node).is_none()).map(full_name).collect();
    unknown.sort();
    unknown.dedup();
    match quoted(unknown.iter().map(String::as_str)) {
        _ if unknown.is_empty() => Ok(()),
        names if unknown.len() == 1 => Err(format!("the operator {names} is not supported")),
        names => Err(format!("the operators {names} are not supported")),
    }
}

impl Network {
    /// For the named output, or else the first.
    pub fn load(path: &Path, output: Option<&str>) -> Result<Network> {
        Network::of(read_model(path)?, path, output)
    }

    pub(super) fn of(model: ModelProto, path: &Path, output: Option<&str>) -> Result<Network> {
        let mut graph = model.graph.ok_or("it is damaged, or not ONNX: it has no graph")?;
        let output = chosen_output(&graph, output)?;
        let (nodes, read) = needed_for(&output, std::mem::take(&mut graph.node));
        refuse_unknown_operators(&nodes)?;
        let version = model.opset_import.iter().find(|set| is_default_domain(&set.domain)).map(|set| set.version);
        // An exporter may name the oldest version that it can, which for these has not changed.
        let is_versioned =
            |node: &NodeProto| is_default_domain(&node.domain) && !matches!(&node.op_type[..], "Identity" | "Concat");
        let version = match version {
            _ if !nodes.iter().any(is_versioned) => OLDEST_VERSION,
            Some(version @ OLDEST_VERSION..) => version,
            Some(version) => {
                return Err(format!("its opset {version} is too old; export it with {OLDEST_VERSION} or later"));
            }
            None => return Err("it is damaged: it names no opset".into()),
        };
        let mut reader = TensorReader::new(path);
        let weights = graph.initializer.iter().filter(|tensor| read.contains(&tensor.name));
        let weights = weights.map(|tensor| Ok((tensor.name.clone(), reader.read(tensor)?))).collect::<Result<_>>()?;
        let operations = nodes.into_iter().map(|node| Operation::new(node, &mut reader)).collect::<Result<_>>()?;
        let initialised: HashSet<&str> = graph.initializer.iter().map(|tensor| tensor.name.as_str()).collect();
        let arguments = graph.input.iter().filter(|input| !initialised.contains(&input.name[..]));
        let (arguments, files) =
            (arguments.map(Argument::of).collect::<Result<_>>()?, [vec![path.into()], reader.files].concat());
        Ok(Network { arguments, weights, operations, output, version, files })
    }

    /// Each input's name, with how many numbers it takes.
    pub fn signature(&self) -> String {
        let one = |own: &Argument| match own.shape_for(0) {
            Err(count) if own.shape_for(2 * count).is_err() => format!("`{}` with {count}", own.name),
            _ => format!("`{}`", own.name),
        };
        self.arguments.iter().map(one).collect::<Vec<String>>().join(", ")
    }

    fn bound_arguments(&self, arithmetic: &Arithmetic, given: &[&[Id]]) -> Result<HashMap<&str, Tensor>> {
        if given.len() != self.arguments.len() {
            let (count, all) = (self.arguments.len(), self.signature());
            return Err(format!(
                "it takes an array for each of its inputs ({all}), so {count} and not {}",
                given.len()
            ));
        }
        let mut tensors = HashMap::new();
        for (argument, given) in self.arguments.iter().zip(given) {
            let misfit =
                |wanted: usize| format!("its input `{}` takes {wanted} numbers, not {}", argument.name, given.len());
            let tensor = Tensor::new(
                argument.shape_for(given.len()).map_err(misfit)?,
                given.iter().map(|&id| arithmetic.value(id)),
            );
            tensors.insert(argument.name.as_str(), Tensor { is_whole: argument.is_whole, ..tensor });
        }
        Ok(tensors)
    }

    /// The elements of the output, given those of each input.
    pub fn call(&self, graph: &mut Graph, arguments: &[&[Id]]) -> Result<Vec<Id>> {
        let mut arithmetic = Arithmetic::new(graph);
        let mut tensors = self.bound_arguments(&arithmetic, arguments)?;
        tensors.extend(self.weights.iter().map(|(name, tensor)| (name.as_str(), tensor.clone())));
        for operation in &self.operations {
            let results = self.run(&mut arithmetic, operation, &tensors).map_err(|cause| {
                let NodeProto { op_type, name, output, .. } = &operation.node;
                format!("at its {op_type} `{}`, {cause}", if name.is_empty() { &output[0] } else { name })
            })?;
            tensors.extend(operation.node.output.iter().map(String::as_str).zip(results));
        }
        let output =
            tensors.get(&self.output[..]).ok_or_else(|| format!("nothing gives its output `{}`", self.output))?;
        if output.values.iter().any(|own| own.number().is_some_and(f64::is_nan)) {
            return Err("its output is not a number (NaN)".into());
        }
        output.values.iter().map(|&own| arithmetic.spend(1).map(|()| arithmetic.node(own))).collect()
    }

    fn run(
        &self,
        arithmetic: &mut Arithmetic,
        operation: &Operation,
        tensors: &HashMap<&str, Tensor>,
    ) -> Result<Vec<Tensor>> {
        let operand = |name: &String| match tensors.get(&name[..]) {
            _ if name.is_empty() => Ok(None),
            None => Err(format!("nothing gives its input `{name}`")),
            found => Ok(found),
        };
        let operands: Vec<Option<&Tensor>> = operation.node.input.iter().map(operand).collect::<Result<_>>()?;
        arithmetic.spend(operands.iter().flatten().map(|own| own.values.len()).sum())?;
        let operator = Operator::of(&operation.node).ok_or("it is not supported")?;
        operator.run(arithmetic, &Call { operation, operands, version: self.version })
    }
}
