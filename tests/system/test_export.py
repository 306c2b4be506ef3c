"""Exported controllers under FMPy, an importer that shares nothing with ours."""

import json
import math
import re
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from conftest import PROGRAM, ROOT
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import onnx
from onnx import helper, numpy_helper

pytestmark = pytest.mark.parametrize("version", [2, 3])
TANK, HEATER = ROOT / "c/example/tank.toml", ROOT / "problems/plant/heater.toml"


class Instance:
    """One instance, with its variables by name, in either version."""

    def __init__(self, path):
        self.description, self.messages = fmpy.read_model_description(path), []
        self.variables = {own.name: own for own in self.description.modelVariables}
        self.is_3 = self.description.fmiVersion == "3.0"
        # Instances share one copy of the library.
        folder = str(Path(path).with_name("un packed %41 é"))
        if not Path(folder).exists():
            fmpy.extract(path, unzipdir=folder)
        self.fmu = fmpy.instantiate_fmu(folder, self.description, debug_logging=True, logger=self.log)

    def log(self, *arguments):
        self.messages.append(arguments[-1].decode())

    def start(self, time=0.0, stop=None, **parameters):
        if self.is_3:
            self.fmu.enterInitializationMode(startTime=time, stopTime=stop)
        else:
            self.fmu.setupExperiment(startTime=time, stopTime=stop)
            self.fmu.enterInitializationMode()
        self.set(**parameters)
        self.fmu.exitInitializationMode()
        return self

    def set(self, **values):
        references = [self.variables[name].valueReference for name in values]
        (self.fmu.setFloat64 if self.is_3 else self.fmu.setReal)(references, list(values.values()))

    def __getitem__(self, name):
        variable = self.variables[name]
        return getattr(self.fmu, f"get{variable.type}")([variable.valueReference])[0]

    def step(self, time, length, /, **values):
        self.set(**values)
        self.fmu.doStep(time, length)
        return self


@pytest.fixture
def export(run, tmp_path, version):
    def export(problem, *flags):
        run("export", problem, "--fmi", version, "--out", "controller.fmu", *flags)
        assert validate_fmu(str(tmp_path / "controller.fmu")) == []
        return str(tmp_path / "controller.fmu")

    return export


def control(problem, lines, *flags):
    text = "".join(json.dumps(line) + "\n" for line in lines)
    done = subprocess.run([PROGRAM, "control", problem, *flags], input=text, capture_output=True, text=True, check=True)
    return [json.loads(answer) for answer in done.stdout.splitlines()]


def tank_loop(instance, goals, leak):
    """Yields each line that `control` would have been sent, and the input."""
    level = 0.5
    for k in range(60):
        line = {"t": 0.5 * k, "measured": {"level": None if k == 7 else level}, "set": goals.get(k, {})}
        pump = instance.step(0.5 * k, 0.5, level=math.nan if k == 7 else level, **line["set"])["pump"]
        for _ in range(100):
            level += 0.005 * (pump - 0.3 * math.sqrt(level) - leak)
        yield line, pump


def test_two_instances_close_their_loops_with_the_bits_of_the_command(export):
    path, goals = export(TANK), {30: {"goal": 1.4}}
    first, second = Instance(path).start(), Instance(path).start(goal=0.8)
    assert (first["pump"], first["estimate.level"], first["spread.leak"]) == (0, 0.5, 0.2)
    both = list(zip(tank_loop(first, goals, 0.1), tank_loop(second, {}, 0.05)))
    for instance, steps, flags, goal, leak in zip(
        (first, second), zip(*both), ([], ["--set", "goal=0.8"]), (1.4, 0.8), (0.1, 0.05)
    ):
        answers = control(TANK, [line for line, _ in steps], *flags)
        assert [pump for _, pump in steps] == [answer["inputs"]["pump"] for answer in answers]
        assert steps[-1][0]["measured"]["level"] == pytest.approx(goal, abs=2e-3)
        assert instance["estimate.leak"] == answers[-1]["estimate"]["leak"] == pytest.approx(leak, abs=2e-3)
        assert (instance["status"], instance["goal"], instance["time"], instance.messages) == (0, goal, 30, [])
    first.fmu.terminate()
    first.fmu.reset()
    assert list(tank_loop(first.start(), goals, 0.1)) == [own for own, _ in both]
    for instance in (first, second):
        instance.fmu.freeInstance()


def test_short_communication_steps_sample_at_the_period_with_the_fit_inside(export):
    path = export(HEATER)
    assert not [name for name in zipfile.ZipFile(path).namelist() if name.endswith(".csv")]
    signal = np.array([(0, 40), (100, 46)], dtype=[("time", float), ("probe", float)])
    result = fmpy.simulate_fmu(path, stop_time=100, output_interval=2.5, input=signal, start_values={"goal": 44})
    lines = [{"t": 10 * k, "measured": {"probe": 40 + 0.6 * k}} for k in range(10)]
    answers = control(HEATER, lines, "--set", "goal=44")
    assert result["power"][1:] == pytest.approx(np.repeat([own["inputs"]["power"] for own in answers], 4), abs=1e-3)


def test_data_files_and_a_learned_model_travel_inside(export, tmp_path):
    folders = [tmp_path / name for name in ("problem", "models/nested")]
    for folder in folders:
        folder.mkdir(parents=True)
    weights = numpy_helper.from_array(np.array([[-1.0], [2.0]], np.float32), "w")
    x, y = (helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, n]) for name, n in (("x", 2), ("y", 1)))
    graph = helper.make_graph([helper.make_node("MatMul", ["x", "w"], ["y"])], "g", [x], [y], [weights])
    external = {"save_as_external_data": True, "location": "nested/weights.bin", "size_threshold": 0}
    onnx.save(helper.make_model(graph), tmp_path / "models/net.onnx", **external)
    (tmp_path / "problem/goal.csv").write_text("t;y\n0;1,5\n50;2,5\n")
    (tmp_path / "weights.csv").write_text("1\n0.01\n")
    (problem := tmp_path / "problem/p.toml").write_text("""
        time.end = 2
        constants.w = { file = "../weights.csv" }
        learned.net.file = "../models/net.onnx"
        tables.goal = { file = "goal.csv", x = "t", y = "y" }
        states.x = 0
        inputs.u = { kind = "hold", intervals = 8, min = -3, max = 3 }
        dynamics.x = "net([x, u])[1]"
        cost.running = "w[1] * (x - goal(t))^2 + w[2] * u^2"
        mpc.external = { fmu = "plant.fmu", inputs.u = "u", outputs = ["x"] }
    """)
    answer = control(problem, [{"t": 10, "state": {"x": 1.6}}], "--set", "w[2]=0.02")[0]
    path = export(problem)
    for name in ("problem", "models", "weights.csv"):
        (tmp_path / name).rename(tmp_path / f"moved {name}")
    assert Instance(path).start(10, **{"w[2]": 0.02}).step(10, 0.25, x=1.6)["u"] == answer["inputs"]["u"]


@pytest.mark.parametrize("state", ["time", "θ"])
def test_names_and_text_stay_the_users_own(export, tmp_path, state):
    (tmp_path / "p.toml").write_text(f"""
        name = "<a & \\"b\\">"
        description = "line one\\nline ]]> two \\u0001"
        constants = {{ status = 2, twice = "2 * status", estimate = [[1, 2], [3, 4]], far = inf }}
        time = {{ end = 1, unit = "h" }}
        states."{state}" = {{ initial = "twice", unit = "<°C>" }}
        inputs.u = {{ kind = "hold", intervals = 4, min = -1, max = 1 }}
        dynamics."{state}" = "u"
        measurements = {{ "{state}".noise = 0.1, u.noise = 0.1 }}
        estimate."{state}".spread = 1
        cost.running = "{state}^2"
    """)
    instance = Instance(export("p.toml")).start(status=3)
    assert instance.description.modelName == '<a & "b">' and instance.variables[state].unit == "<°C>"
    roles = {name: instance.variables[name].causality for name in (state, "measured.u", "u", "status_", "twice")}
    assert list(roles.values()) == ["input", "input", "output", "output", "calculatedParameter"]
    assert (instance["twice"], instance[f"estimate_.{state}"], instance["estimate[2,1]"]) == (6, 6, 3)
    assert instance.step(0, 0.25, **{state: 6}).step(0.25, 0.25, status=5)["twice"] == 10


def test_trouble_is_told_and_a_misuse_is_an_error(export, tmp_path):
    (tmp_path / "p.toml").write_text("""
        constants = { n = 1, low = -1 }
        time.end = 1
        states.x = "[1 for i in 1:n]"
        inputs.u = { kind = "hold", intervals = 4, min = "low", max = 1 }
        dynamics.x = "[u for i in 1:n]"
        cost.running = "sum(x^2)"
        constraints.path."100% #1" = "x[1] <= 2"
    """)
    instance = Instance(export("p.toml")).start(stop=9)
    assert (instance.step(0, 0.25)["u"], instance["status"]) == (-1, 0)
    assert (instance.step(0.25, 0.25, **{"x[1]": math.nan})["u"], instance["status"]) == (-1, -1)
    assert instance.step(0.5, 0.25, **{"x[1]": 3})["status"] == 2
    assert "missing" in instance.messages[0] and "100% ##1" in instance.messages[1]
    misuses = {
        "would repeat time": lambda: instance.step(0, 1).step(0.5, 1),
        "past the stop time": lambda: instance.step(0, 10),
        "neither an input nor a parameter": lambda: instance.set(u=1),
        "size": lambda: instance.step(0, 0.25).step(0.25, 0.25, n=2),
        "inputs.u": lambda: instance.step(0, 0.25, low=2),
        "not allowed after initialisation": instance.start,
    }
    for cause, misuse in misuses.items():
        instance.fmu.reset()
        instance.start(stop=9)
        with pytest.raises(FMICallException):
            misuse()
        assert cause in instance.messages[-1]
        with pytest.raises(FMICallException):
            instance.step(5, 0.25)


def test_the_library_has_every_function_of_the_standard(version):
    header = (Path(fmpy.__file__).parent / f"c-code/fmi{version}Functions.h").read_text()
    # In FMI 2, only those of the interfaces that an FMU has.
    header = re.sub(r"(?s)Functions for FMI2 for Model Exchange.*?(?=Functions for FMI2 for Co-Sim)", "", header)
    wanted = set(re.findall(r"FMI\d_Export \w+ +(\w+);", header))
    listed = subprocess.check_output(["nm", "-D", "--defined-only", PROGRAM.with_name("libnmpc_mads_c.so")], text=True)
    assert len(wanted) > 30 and wanted == set(re.findall(rf" T (fmi{version}\w+)", listed))
