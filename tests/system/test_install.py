"""The program and the Python package, however they are installed, work away from the checkout."""

import os
import shutil
import subprocess
import sys
import tarfile

import fmpy
import pytest
from conftest import DIST, PROGRAM, ROOT, TARGET, newest_glibc

# These builds show only that each source is whole. Optimising our own crate would take minutes for each of them.
UNOPTIMISED = ["--config", "profile.release.package.nmpc-mads.opt-level=0"]
FILES = {"wheel": "*manylinux_2_28*.whl", "sdist": "nmpc_mads-*.tar.gz"}


@pytest.fixture
def shared_target(tmp_path):
    """Sharing the target folder saves building the dependencies again, but replaces what is built there."""
    paths = [PROGRAM, PROGRAM.with_name("libnmpc_mads_c.so")]
    copies = [shutil.copy2(path, tmp_path / f"kept {path.name}") for path in paths]
    yield TARGET
    for path, kept in zip(paths, copies):
        path.unlink(missing_ok=True)
        shutil.copy2(kept, path)


def unpacked(path, folder):
    """An archive's files are dated long ago, and Cargo would take an earlier build in the shared folder for theirs."""
    with tarfile.open(path) as archive:
        archive.extractall(folder / "unpacked", filter="data")
    for own in (folder / "unpacked").rglob("*"):
        own.touch()
    return next((folder / "unpacked").iterdir())


def from_git(_folder):
    return ["--git", ROOT.as_uri(), "nmpc-mads"]


def from_package(folder):
    subprocess.run(["cargo", "package", "--no-verify", "--allow-dirty", "--target-dir", folder], cwd=ROOT, check=True)
    return ["--path", unpacked(next(folder.glob("package/nmpc-mads-[0-9]*.crate")), folder)]


@pytest.mark.parametrize("source", [from_git, from_package])
def test_an_installed_program_runs_new_and_solve(source, shared_target, tmp_path):
    install = ["cargo", "install", "--locked", "--root", tmp_path, "--target-dir", shared_target, *UNOPTIMISED]
    subprocess.run([*install, *source(tmp_path)], cwd=tmp_path, check=True)
    for words in (["new", "cart", "--from", "battery"], ["solve", "cart.toml"]):
        subprocess.run([tmp_path / "bin/nmpc-mads", *words], cwd=tmp_path, check=True)
    assert (tmp_path / "results/cart/report.html").exists()


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_pip_installs_the_library_and_the_command(source, shared_target, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "venv"], check=True)
    scripts = tmp_path / "venv/bin"
    # With nothing else on the path, there is no Rust.
    bare = {name: value for name, value in os.environ.items() if "CARGO" not in name} | {"PATH": str(scripts)}
    wanted = f"git+{ROOT.as_uri()}" if source == "git" else next(DIST.glob(FILES[source]))
    wanted = unpacked(wanted, tmp_path) if source == "sdist" else wanted
    building = os.environ | {"CARGO_TARGET_DIR": str(shared_target), "MATURIN_PEP517_ARGS": " ".join(UNOPTIMISED)}
    subprocess.run(
        [scripts / "pip", "install", "-q", "--no-cache-dir", wanted],
        env=bare if source == "wheel" else building,
        check=True,
    )
    script = "import nmpc_mads; assert nmpc_mads.load('mine.toml').solve().trajectory['stored'][0] == 5"
    for words in (
        "nmpc-mads new mine --from battery".split(),
        ["nmpc-mads", "solve", "mine.toml"],
        ["python", "-c", script],
        "nmpc-mads new heater --from plant/heater".split(),
        ["nmpc-mads", "export", "heater.toml"],
    ):
        subprocess.run(words, cwd=tmp_path, env=bare, check=True)
    assert (tmp_path / "results/mine/report.html").exists()
    assert list(tmp_path.glob("venv/lib/*/site-packages/nmpc_mads/py.typed"))
    assert fmpy.simulate_fmu(str(tmp_path / "heater.fmu"), stop_time=10)["power"][-1] == pytest.approx(100)
    libraries = list(tmp_path.glob("venv/lib/*/site-packages/nmpc_mads/*.so"))
    assert len(libraries) == 2 and (source != "wheel" or max(map(newest_glibc, libraries)) <= (2, 28))
