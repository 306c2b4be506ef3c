//! The reader under seeded fuzzing. What each operator computes is tested against onnxruntime, in the system tests.

use super::Network;
use super::messages::*;
use super::operators::{MACHINE_LEARNING, Operator};
use crate::expr::{Graph, Id, Tier};
use crate::optim::Random;
use prost::Message;
use std::path::Path;

const OPERATORS: &str = "Add ArrayFeatureExtractor BatchNormalization Cast CastLike Clip Concat Constant ConstantOfShape Div \
    Dropout Expand Flatten GRU Gather Gelu Gemm LSTM LayerNormalization LinearRegressor MatMul Max Mean PRelu RMSNormalization RNN \
    ReduceMean ReduceLogSumExp Relu Reshape Scaler Shape Sign Slice Softmax Split Squeeze Tile Transpose TreeEnsemble \
    TreeEnsembleRegressor Unsqueeze Where";
const ATTRIBUTES: &str = "axis axes perm starts ends split start end keepdims transA transB to value value_ints allowzero layout \
    clip activations targets coefficients intercepts offset scale";
const TREE_ATTRIBUTES: &str = "n_targets nodes_treeids nodes_nodeids nodes_modes nodes_values nodes_featureids nodes_truenodeids \
    nodes_falsenodeids target_weights target_treeids target_nodeids target_ids base_values nodes_splits leaf_weights \
    leaf_targetids nodes_trueleafs nodes_falseleafs tree_roots";

fn one_of<T: Copy>(random: &mut Random, all: &[T]) -> T {
    all[random.below(all.len())]
}

fn word(random: &mut Random, words: &'static str) -> String {
    one_of(random, &words.split_whitespace().collect::<Vec<_>>()).into()
}

fn integer(random: &mut Random) -> i64 {
    one_of(random, &[0, 0, 0, 1, 1, 1, 1, 2, 2, 3, -1, -1, -2, 7, 1 << 40, i64::MAX, i64::MIN])
}

fn tensor(random: &mut Random, name: String) -> TensorProto {
    let dims: Vec<i64> = (0..random.below(4)).map(|_| one_of(random, &[0, 1, 1, 1, 2, 2, 3])).collect();
    let int64_data: Vec<i64> = (0..dims.iter().product()).map(|_| integer(random)).collect();
    let (float_data, data_type) =
        (int64_data.iter().map(|&own| own as f32).collect(), one_of(random, &[data_type::FLOAT, data_type::INT64]));
    TensorProto { dims, data_type, float_data, int64_data, name, ..Default::default() }
}

fn attribute(random: &mut Random, name: String, length: usize) -> AttributeProto {
    let ints: Vec<i64> = (0..length).map(|_| integer(random)).collect();
    AttributeProto {
        i: integer(random),
        t: (name == "value").then(|| tensor(random, name.clone())),
        floats: ints.iter().map(|&own| own as f32).collect(),
        strings: ints.iter().map(|_| word(random, "LEAF LEAF BRANCH_LT Tanh").into_bytes()).collect(),
        ints,
        name,
        ..Default::default()
    }
}

fn operation(random: &mut Random, names: &[String], output: String) -> NodeProto {
    let (op_type, length) = (word(random, OPERATORS), random.below(4));
    let attributes: Vec<String> = match op_type.starts_with("Tree") {
        true => TREE_ATTRIBUTES.split_whitespace().filter(|_| random.below(9) > 0).map(String::from).collect(),
        false => ATTRIBUTES.split_whitespace().filter(|_| random.below(3) == 0).map(String::from).collect(),
    };
    let count = one_of(random, &[0, 1, 1, 1, 2, 2, 2, 3, 3, 5, 8]);
    let mut node = NodeProto {
        input: (0..count).map(|_| names[random.below(names.len())].clone()).collect(),
        output: [output].into_iter().chain((0..random.below(2)).map(|_| "other".into())).collect(),
        attribute: attributes.into_iter().map(|name| attribute(random, name, length)).collect(),
        op_type,
        ..Default::default()
    };
    if Operator::of(&node).is_none() {
        node.domain = MACHINE_LEARNING.into();
    }
    node
}

/// Known operators with any operands and attributes, on one input of six numbers.
fn model(random: &mut Random) -> ModelProto {
    let initializer: Vec<TensorProto> = (0..3).map(|k| tensor(random, format!("w{k}"))).collect();
    let (mut names, mut node) = (["x", "x", "", "w0", "w1", "w2"].map(String::from).to_vec(), Vec::new());
    for k in 0..=random.below(2) {
        node.push(operation(random, &names, format!("r{k}")));
        names.push(format!("r{k}"));
    }
    let dims = one_of::<&[i64]>(random, &[&[6], &[2, 3], &[0, 6], &[3, 1, 2], &[1, 0]]);
    let shape = Some(TensorShape { dim: dims.iter().map(|&dim_value| Dimension { dim_value }).collect() });
    let kind = Some(TypeProto { tensor_type: Some(TensorType { elem_type: data_type::FLOAT, shape }) });
    let (input, output) = (ValueInfo { name: "x".into(), kind }, ValueInfo { name: names.pop().unwrap(), kind: None });
    ModelProto {
        graph: Some(GraphProto { node, initializer, input: vec![input], output: vec![output] }),
        opset_import: vec![OperatorSet { domain: String::new(), version: one_of(random, &[9, 21]) }],
    }
}

fn is_read(model: ModelProto) -> bool {
    let mut graph = Graph::default();
    let leaves: Vec<Id> = (0..6).map(|_| graph.leaf(Tier::Instant)).collect();
    Network::of(model, Path::new("m.onnx"), None).and_then(|network| network.call(&mut graph, &[&leaves])).is_ok()
}

#[test]
fn any_graph_of_known_operators_is_read_or_refused() {
    const MODELS: usize = 60_000;
    let mut random = Random::new(1);
    let read = (0..MODELS).filter(|_| is_read(model(&mut random))).count();
    assert!((MODELS / 20..MODELS / 2).contains(&read), "{read} were read, so one outcome is hardly tested");
}

#[test]
fn any_damage_to_a_file_is_read_or_refused() {
    let (mut random, mut outcomes) = (Random::new(2), [0; 2]);
    while outcomes.iter().sum::<usize>() < 20_000 {
        let sound = model(&mut random);
        for _ in 0..if is_read(sound.clone()) { 20 } else { 0 } {
            let mut bytes = sound.encode_to_vec();
            let at = random.below(bytes.len());
            bytes[at] = random.below(256) as u8;
            outcomes[usize::from(ModelProto::decode(&bytes[..]).is_ok_and(is_read))] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 1000), "{outcomes:?}");
}
