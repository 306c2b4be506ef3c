"""Learned models: each operator against onnxruntime, real exports, and files that must be refused."""

import numpy as np
import onnxruntime
import pytest
from skl2onnx import to_onnx
from sklearn import ensemble, linear_model, neural_network, pipeline, preprocessing, tree

import onnx
from onnx import TensorProto, helper, numpy_helper

RANDOM = np.random.default_rng(7)
ML = "ai.onnx.ml"


def normal(*shape):
    return RANDOM.normal(size=shape).astype(np.float32)


def between(low, high, *shape):
    return RANDOM.uniform(low, high, shape).astype(np.float32)


def whole(*values):
    return np.array(values, np.int64)


def node(op, *operands, outputs=1, pick=0, **attributes):
    """A string is an input or an earlier result `r0`, `r1`, .., None is left out, and the rest are weights."""
    return op, operands, outputs, pick, attributes


def model_of(arguments, steps, opset=21):
    nodes, weights = [], []
    for k, (op, operands, outputs, pick, attributes) in enumerate(steps):
        names = [own if isinstance(own, str) else "" if own is None else f"w{k}_{i}" for i, own in enumerate(operands)]
        weights += [numpy_helper.from_array(np.asarray(a), n) for a, n in zip(operands, names) if n.startswith("w")]
        results = [f"r{k}" if i == pick else f"other{k}_{i}" for i in range(outputs)]
        nodes.append(helper.make_node(op, names, results, **attributes))
    nodes.append(helper.make_node("Cast", [f"r{len(steps) - 1}"], ["y"], to=TensorProto.FLOAT))
    inputs = [helper.make_tensor_value_info(name, TensorProto.FLOAT, own.shape) for name, own in arguments.items()]
    graph = helper.make_graph(
        nodes, "g", inputs, [helper.make_tensor_value_info("y", TensorProto.FLOAT, None)], weights
    )
    versions = [helper.make_opsetid("", opset), helper.make_opsetid(ML, 5 if steps[0][0] == "TreeEnsemble" else 3)]
    return helper.make_model(graph, opset_imports=versions, ir_version=10)


def problem(folder, arguments, count, output=""):
    """One update, which leaves the model's result in `y`."""
    lines = [
        "time = { end = 1, step = 1 }",
        f"learned.net = {{ file = 'm.onnx'{output} }}",
        f"states.y = {[0] * count}",
    ]
    for name, own in arguments.items():
        lines += [f"states.{name} = {own.ravel().tolist()}", f"updates.{name} = '{name}'"]
    (folder / "p.toml").write_text("\n".join([*lines, f"updates.y = 'net({', '.join(arguments)})'"]))


def agree(run, folder, model, arguments, expected=None):
    onnx.save(model, folder / "m.onnx")
    if expected is None:
        expected = onnxruntime.InferenceSession(folder / "m.onnx").run(None, arguments)[0].ravel()
    problem(folder, arguments, len(expected))
    end = run("simulate", "p.toml")["scenarios"]["nominal"]["final_state"]
    # onnxruntime works in 32 bits.
    assert [end[f"y[{i + 1}]"] for i in range(len(expected))] == pytest.approx(expected, rel=2e-5, abs=2e-5)


X, Z, CUBE, ROW = (
    {"x": 2 * normal(2, 6)},
    {"x": normal(2, 6), "z": normal(6)},
    {"x": normal(2, 3, 4)},
    {"x": normal(1, 5)},
)
SEQUENCE = {"x": normal(3, 1, 4), "h": normal(1, 1, 5), "c": normal(1, 1, 5)}
PLAIN = (
    "Abs Asinh Atan Ceil Celu Cos Cosh Dropout Elu Erf Exp Floor Gelu HardSigmoid HardSwish Identity LeakyRelu Mish Neg"
)
PLAIN += " Reciprocal Relu Selu Sigmoid Sign Sin Sinh Softplus Softsign Tanh Softmax LogSoftmax Flatten Transpose Shape"
REDUCTIONS = "L2 LogSumExp Max Mean Min Prod Sum SumSquare"
TREES = dict(
    domain=ML,
    n_targets=2,
    nodes_treeids=[0, 0, 0, 1, 1, 1, 1, 1],
    nodes_nodeids=[0, 1, 2, 0, 1, 2, 3, 4],
    nodes_featureids=[0, 0, 0, 1, 2, 0, 0, 0],
    nodes_values=[0.5, 0, 0, 0.5, -0.5, 0, 0, 0],
    nodes_truenodeids=[1, 0, 0, 1, 3, 0, 0, 0],
    nodes_falsenodeids=[2, 0, 0, 2, 4, 0, 0, 0],
    target_treeids=[0] * 4 + [1] * 6,
    target_nodeids=[1, 1, 2, 2, 2, 2, 3, 3, 4, 4],
    target_ids=[0, 1] * 5,
    target_weights=normal(10).tolist(),
    base_values=[0.25, -1.0],
)
# Some of the samples lie on the thresholds.
SAMPLES = {"x": RANDOM.integers(-2, 3, (24, 3)).astype(np.float32) / 2}


def cell(op, gates, *more, **attributes):
    weights = normal(1, 5 * gates, 4), normal(1, 5 * gates, 5), normal(1, 10 * gates)
    return node(op, "x", *weights, None, "h", *more, hidden_size=5, outputs=3 if gates == 4 else 2, **attributes)


def trees(test, **attributes):
    modes = [test, "LEAF", "LEAF", test, test, "LEAF", "LEAF", "LEAF"]
    return node("TreeEnsembleRegressor", "x", nodes_modes=modes, **TREES, **attributes)


def listed_trees(mode, aggregate):
    return node(
        "TreeEnsemble",
        "x",
        domain=ML,
        n_targets=1,
        aggregate_function=aggregate,
        tree_roots=[0, 2],
        nodes_featureids=[0, 1, 2],
        nodes_modes=numpy_helper.from_array(np.full(3, mode, np.uint8)),
        nodes_splits=numpy_helper.from_array(np.array([0.5, 0, -0.5], np.float32)),
        nodes_truenodeids=[1, 0, 3],
        nodes_trueleafs=[0, 1, 1],
        nodes_falsenodeids=[2, 1, 4],
        nodes_falseleafs=[1, 1, 1],
        leaf_targetids=[0] * 5,
        leaf_weights=numpy_helper.from_array(normal(5)),
    )


# The graph's inputs, its nodes, and its opset if that matters.
CASES = [
    *((X, [node(op, "x")]) for op in PLAIN.split()),
    *(({"x": between(-0.9, 0.9, 7)}, [node(op, "x")]) for op in ("Acos", "Asin", "Atanh", "Tan")),
    *(({"x": between(1.1, 9, 7)}, [node(op, "x")]) for op in ("Acosh", "Log", "Sqrt")),
    ({"x": np.float32([-80, -30, 30, 80])}, [node("Softplus", "x"), node("Sigmoid", "x"), node("Add", "r0", "r1")]),
    *((X, [node(op, "x", alpha=0.7)]) for op in ("Celu", "Elu", "LeakyRelu")),
    (X, [node("Selu", "x", alpha=1.2, gamma=0.8)]),
    (X, [node("HardSigmoid", "x", alpha=0.3, beta=0.4)]),
    (X, [node("Gelu", "x", approximate="tanh")]),
    (X, [node("Swish", "x", alpha=1.5)], 24),
    (X, [node("PRelu", "x", normal(6))]),
    (X, [node("Clip", "x", np.float32(-0.5), np.float32(1))]),
    (X, [node("Clip", "x", None, np.float32(1))]),
    (X, [node("Clip", "x", min=-0.5, max=1.0)], 10),
    *((Z, [node(op, "x", "z")]) for op in "Add Sub Mul Div Less Greater LessOrEqual GreaterOrEqual".split()),
    *((Z, [node(op, "x", "z", normal(2, 1))]) for op in ("Sum", "Mean", "Max", "Min")),
    (X, [node("Pow", "x", np.float32(3))]),
    (SAMPLES, [node("Equal", "x", np.float32(0.5)), node("Not", "r0")]),
    *((Z, [node("Less", "x", "z"), node("Less", "x", normal(6)), node(op, "r0", "r1")]) for op in ("And", "Or")),
    (Z, [node("Less", "x", "z"), node("Where", "r0", "x", normal(6))]),
    (X, [node("Cast", "x", to=TensorProto.INT64), node("Div", "r0", whole(2))]),
    (SAMPLES, [node("Cast", "x", to=TensorProto.BOOL)]),
    (X, [node("CastLike", "x", whole(1))]),
    (X, [node("MatMul", "x", normal(6, 60))]),
    (X, [node("MatMul", "x", normal(6))]),
    (CUBE, [node("MatMul", normal(5, 3), "x")]),
    (Z, [node("MatMul", "x", "z")]),
    (X, [node("Gemm", "x", normal(70, 6), normal(70), transB=1)]),
    (X, [node("Gemm", "x", normal(2, 3), normal(6, 1), transA=1, alpha=0.5, beta=-2.0)]),
    (X, [node("Gemm", "x", normal(6, 3))]),
    (X, [node("Scaler", "x", domain=ML, offset=normal(6).tolist(), scale=normal(6).tolist())]),
    (X, [node("LinearRegressor", "x", domain=ML, targets=2, coefficients=normal(12).tolist(), intercepts=[1.0, 2.0])]),
    (X, [node("ArrayFeatureExtractor", "x", whole(4, 1), domain=ML)]),
    *((CUBE, [node("LayerNormalization", "x", normal(4), normal(4), outputs=3, pick=pick)]) for pick in range(3)),
    (CUBE, [node("LayerNormalization", "x", normal(3, 4), axis=1, epsilon=0.1)]),
    (CUBE, [node("RMSNormalization", "x", normal(4), epsilon=0.1)], 23),
    (CUBE, [node("BatchNormalization", "x", normal(3), normal(3), normal(3), between(1, 2, 3), epsilon=0.1)]),
    *((CUBE, [node("Softmax", "x", axis=1)], opset) for opset in (11, 13)),
    *((CUBE, [node(f"Reduce{kind}", "x", whole(0, -1), keepdims=0)]) for kind in REDUCTIONS.split()),
    (CUBE, [node("ReduceMean", "x", axes=[1]), node("Sub", "x", "r0")], 13),
    (CUBE, [node("ReduceSum", "x"), node("Add", "x", "r0")]),
    (CUBE, [node("ReduceSum", "x", noop_with_empty_axes=1)]),
    (CUBE, [node("Reshape", "x", whole(0, -1, 2)), node("Transpose", "r0", perm=[2, 0, 1])]),
    (CUBE, [node("Flatten", "x", axis=-1), node("Transpose", "r0")]),
    (ROW, [node("Squeeze", "x", whole(0)), node("Unsqueeze", "r0", whole(-1)), node("Mul", "x", "r1")]),
    (ROW, [node("Squeeze", "x"), node("Unsqueeze", "r0", axes=[1]), node("Mul", "x", "r1")], 11),
    (ROW, [node("Expand", "x", whole(2, 3, 1))]),
    (X, [node("Tile", "x", whole(2, 3))]),
    (CUBE, [node("Concat", "x", normal(2, 1, 4), "x", axis=-2)]),
    (CUBE, [node("Split", "x", whole(1, 3), axis=2, outputs=2, pick=1)]),
    (ROW, [node("Split", "x", axis=1, num_outputs=2, outputs=2, pick=1)]),
    (CUBE, [node("Split", "x", axis=1, split=[2, 1], outputs=2)], 11),
    (CUBE, [node("Slice", "x", whole(-1, 1), whole(-99, 99), whole(2, 1), whole(-2, 1))]),
    (CUBE, [node("Slice", "x", starts=[1], ends=[-1], axes=[2])], 9),
    (CUBE, [node("Gather", "x", np.array([[2, 0], [-1, 1]]), axis=1)]),
    (CUBE, [node("Shape", "x", start=1), node("ConstantOfShape", "r0"), node("Add", "x", "r1")]),
    (ROW, [node("ConstantOfShape", whole(5), value=numpy_helper.from_array(normal(1))), node("Add", "x", "r0")]),
    (ROW, [node("Constant", value=numpy_helper.from_array(normal(5))), node("Add", "x", "r0")]),
    (ROW, [node("Constant", value_floats=normal(5).tolist()), node("Add", "x", "r0")]),
    (ROW, [node("Constant", value_ints=[3, 1]), node("Gather", "x", "r0", axis=1)]),
    *((SEQUENCE, [cell("RNN", 1, pick=pick)]) for pick in range(2)),
    (SEQUENCE, [cell("RNN", 1, activations=["LeakyRelu"], activation_alpha=[0.2])]),
    *((SEQUENCE, [cell("GRU", 3, linear_before_reset=first)]) for first in (0, 1)),
    (SEQUENCE, [cell("GRU", 3, clip=0.5, pick=1)]),
    *((SEQUENCE, [cell("LSTM", 4, "c", pick=pick)]) for pick in range(3)),
    (SEQUENCE, [cell("LSTM", 4, "c", normal(1, 15))]),
    (SEQUENCE, [cell("LSTM", 4, "c", input_forget=1)]),
    (SEQUENCE, [cell("LSTM", 4, "c", activations=["Sigmoid", "Relu", "Softsign"])]),
    *((SAMPLES, [trees(f"BRANCH_{test}")]) for test in ("LEQ", "LT", "GTE", "GT", "EQ", "NEQ")),
    *((SAMPLES, [trees("BRANCH_LEQ", aggregate_function=kind)]) for kind in ("AVERAGE", "MIN", "MAX")),
    *((SAMPLES, [listed_trees(mode, mode % 4)]) for mode in range(6)),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(step[0] for step in case[1]))
def test_an_operator_gives_what_onnxruntime_gives(case, run, tmp_path):
    agree(run, tmp_path, model_of(*case), case[0])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "regressor",
    [
        *(neural_network.MLPRegressor(hidden_layer_sizes=(40, 20), activation=kind) for kind in ("relu", "logistic")),
        linear_model.Ridge(),
        tree.DecisionTreeRegressor(),
        ensemble.RandomForestRegressor(5),
        ensemble.GradientBoostingRegressor(n_estimators=20),
    ],
    ids=lambda regressor: type(regressor).__name__,
)
def test_a_pipeline_predicts_as_in_scikit_learn(regressor, run, tmp_path):
    x = np.random.default_rng(1).normal(3, 2, (200, 3)).astype(np.float32)
    scalers = preprocessing.StandardScaler(), preprocessing.MinMaxScaler()
    fitted = pipeline.make_pipeline(*scalers, regressor).fit(x, np.sin(x[:, 0]) + 0.1 * x[:, 1] * x[:, 2])
    for sample in x[:4, None]:
        agree(run, tmp_path, to_onnx(fitted, sample), {"x": sample}, fitted.predict(sample))


def test_weights_may_lie_beside_the_model_and_nowhere_else(run, tmp_path):
    weights, folder = normal(6, 3), tmp_path / "inner"
    folder.mkdir()
    model = model_of(X, [node("MatMul", "x", weights)])
    onnx.save(model, folder / "m.onnx", save_as_external_data=True, location="weights", size_threshold=0)
    problem(folder, X, 6)
    end = run("simulate", "inner/p.toml")["scenarios"]["nominal"]["final_state"]
    assert end["y[6]"] == pytest.approx((X["x"] @ weights)[1, 2], rel=1e-5)
    (folder / "weights").rename(tmp_path / "weights")
    (folder / "link").symlink_to(tmp_path / "weights")
    for location in ("../weights", str(tmp_path / "weights"), "link"):
        next(entry for entry in model.graph.initializer[0].external_data if entry.key == "location").value = location
        (folder / "m.onnx").write_bytes(model.SerializeToString())
        assert "outside the model's folder" in run("simulate", "inner/p.toml", code=2)


@pytest.mark.parametrize(
    ("case", "said"),
    [
        ((X, [node("Conv", "x", normal(1, 1, 2))]), "the operator `Conv` is not supported"),
        ((X, [node("MatMul", "x", normal(5, 2))]), "at its MatMul `r0`, the shapes do not fit"),
        ((X, [node("Add", "x", "missing")]), "nothing gives its input `missing`"),
        ((X, [node("Add", "x", normal(6).astype(np.float16))]), "data type 10 is not supported"),
        ((X, [node("Add", "x", "x")], 6), "opset 6 is too old"),
        ((X, [node("Expand", "x", whole(10**6, 10**6, 1, 1))]), "more elements than the limit"),
        ((X, [node("Cast", "x", to=TensorProto.INT64), node("Gather", "x", "r0")]), "depends on the model's arguments"),
        ((SEQUENCE, [cell("GRU", 3, direction="reverse")]), "`direction = reverse` is not supported"),
        ((SAMPLES, [trees("BRANCH_LEQ", post_transform="LOGISTIC")]), "`post_transform = LOGISTIC` is not supported"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(case, said, run, tmp_path):
    onnx.save(model_of(*case), tmp_path / "m.onnx")
    problem(tmp_path, case[0], 12)
    message = run("simulate", "p.toml", code=2)
    assert said in message and "m.onnx" in message and "p.toml:" in message


def test_a_wrong_call_or_a_damaged_file_is_refused(run, tmp_path):
    sound = model_of(ROW, [node("MatMul", "x", normal(5, 2))]).SerializeToString()
    for contents, arguments, output, said in [
        (sound, {"x": normal(4)}, "", "its input `x` takes 5 numbers, not 4"),
        (sound, Z, "", "so 1 and not 2"),
        (sound, ROW, ", output = 'speed'", "no output `speed`, only `y`"),
        (sound[:60], ROW, "", "damaged"),
        (b"", ROW, "", "damaged"),
        (b"PK\3\4 and more", ROW, "", "export it"),
    ]:
        (tmp_path / "m.onnx").write_bytes(contents)
        problem(tmp_path, arguments, 2, output)
        assert said in run("simulate", "p.toml", code=2)
