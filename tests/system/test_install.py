"""The program and the Python package, however they are installed, work away from the checkout."""

import os
import shutil
import subprocess
import sys
import tarfile

import pytest
from conftest import PROGRAM, ROOT, TARGET

# These builds show only that each source is whole. Optimising our own crate would take minutes for each of them.
UNOPTIMISED = ["--config", "profile.release.package.nmpc-mads.opt-level=0"]


@pytest.fixture
def shared_target(tmp_path):
    """Sharing the target folder saves building the dependencies again, but takes the program from there."""
    kept = shutil.copy2(PROGRAM, tmp_path / "kept")
    yield TARGET
    PROGRAM.unlink(missing_ok=True)
    shutil.copy2(kept, PROGRAM)


def from_git(_folder):
    return ["--git", ROOT.as_uri(), "nmpc-mads"]


def from_package(folder):
    subprocess.run(["cargo", "package", "--no-verify", "--allow-dirty", "--target-dir", folder], cwd=ROOT, check=True)
    with tarfile.open(next(folder.glob("package/*.crate"))) as archive:
        archive.extractall(folder / "unpacked")
    return ["--path", next((folder / "unpacked").iterdir())]


@pytest.mark.parametrize("source", [from_git, from_package])
def test_an_installed_program_runs_new_and_solve(source, shared_target, tmp_path):
    install = ["cargo", "install", "--locked", "--root", tmp_path, "--target-dir", shared_target, *UNOPTIMISED]
    subprocess.run([*install, *source(tmp_path)], cwd=tmp_path, check=True)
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
    building = os.environ | {"CARGO_TARGET_DIR": str(TARGET), "MATURIN_PEP517_ARGS": " ".join(UNOPTIMISED)}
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
