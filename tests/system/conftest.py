"""Tests that need Slurm, a browser or packages from PyPI. `.ci/run` installs those and runs them."""

import csv
import json
import os
import re
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
PROGRAM = TARGET / "release/nmpc-mads"
# What `tools/release` has built.
DIST = TARGET / "dist"


@pytest.fixture
def run(tmp_path):
    """Runs the program in the test's folder, checks its exit code, and returns its JSON result."""

    def run(*words, code=0, env=None):
        command = [PROGRAM, *map(str, words), "--json"]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300)
        assert done.returncode == code, done.stderr
        return json.loads(done.stdout) if done.stdout else done.stderr

    return run


def table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def newest_glibc(path):
    """The latest version of glibc whose symbols a program or a library needs."""
    needed = subprocess.check_output(["readelf", "--version-info", path], text=True)
    return max((int(major), int(minor)) for major, minor in re.findall(r"GLIBC_(\d+)\.(\d+)", needed))
