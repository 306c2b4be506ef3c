"""The program and the Python package, however they are installed, work away from the checkout."""

import os
import subprocess
import sys
import tarfile

import pytest
from conftest import ROOT, TARGET


def from_git(_folder):
    return ["--git", ROOT.as_uri(), "nmpc-mads"]


def from_package(folder):
    subprocess.run(["cargo", "package", "--no-verify", "--allow-dirty", "--target-dir", folder], cwd=ROOT, check=True)
    with tarfile.open(next(folder.glob("package/*.crate"))) as archive:
        archive.extractall(folder / "unpacked")
    return ["--path", next((folder / "unpacked").iterdir())]


@pytest.mark.parametrize("source", [from_git, from_package])
def test_an_installed_program_runs_new_and_solve(source, tmp_path):
    # Sharing the target folder saves building the dependencies again. It also replaces the program there.
    install = ["cargo", "install", "--locked", "--root", tmp_path, "--target-dir", TARGET, *source(tmp_path)]
    subprocess.run(install, cwd=tmp_path, check=True)
    for words in (["new", "cart", "--from", "battery"], ["solve", "cart.toml"]):
        subprocess.run([tmp_path / "bin/nmpc-mads", *words], cwd=tmp_path, check=True)
    assert (tmp_path / "results/cart/report.html").exists()


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_pip_installs_the_library_and_the_command(source, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    scripts = tmp_path / "venv/bin"
    # With nothing else on the path, there is no Rust.
    bare = {name: value for name, value in os.environ.items() if "CARGO" not in name} | {"PATH": str(scripts)}
    wanted = next(TARGET.glob("wheels/*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    building = os.environ | {"CARGO_TARGET_DIR": str(TARGET)}
    subprocess.run([scripts / "pip", "install", "-q", wanted], env=bare if source == "wheel" else building, check=True)
    script = "import nmpc_mads; assert nmpc_mads.load('mine.toml').solve().trajectory['stored'][0] == 5"
    for words in (
        "nmpc-mads new mine --from battery".split(),
        ["nmpc-mads", "solve", "mine.toml"],
        ["python", "-c", script],
    ):
        subprocess.run(words, cwd=tmp_path, env=bare, check=True)
    assert (tmp_path / "results/mine/report.html").exists()
    assert list(tmp_path.glob("venv/lib/*/site-packages/nmpc_mads/py.typed"))
