"""The archive of a release, as a C programmer uses it: unpacked somewhere, and built against away from the checkout."""

import json
import os
import re
import shutil
import subprocess
import tarfile

import pytest
from conftest import DIST, ROOT, newest_glibc

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    with tarfile.open(next(DIST.glob("nmpc-mads-*-linux-gnu.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    return next(folder.iterdir())


@pytest.fixture
def call(prefix, tmp_path):
    shutil.copytree(ROOT / "c/example", tmp_path, dirs_exist_ok=True)
    paths = {"PKG_CONFIG_PATH": str(prefix / "lib/pkgconfig"), "LD_LIBRARY_PATH": str(prefix / "lib")}

    def call(*words):
        return subprocess.check_output(words, cwd=tmp_path, env=os.environ | paths, text=True, timeout=600)

    return call


def assert_holds_the_level(printed):
    assert [float(own) for own in re.findall(r"[\d.]+", printed)] == pytest.approx([1.5, 0.1], abs=1e-3)


@pytest.mark.parametrize("kind", ["static", "shared"])
def test_the_example_builds_with_cmake(call, prefix, tmp_path, kind):
    recipe = tmp_path / "CMakeLists.txt"
    recipe.write_text(recipe.read_text().replace("nmpc_mads::static", f"nmpc_mads::{kind}"))
    call("cmake", "-S", ".", "-B", "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    call("cmake", "--build", "build")
    assert_holds_the_level(call("build/tank"))
    assert ("[libnmpc_mads_c.so]" in call("readelf", "-d", "build/tank")) == (kind == "shared")


def test_the_example_builds_as_c99_with_pkg_config_and_is_clean_under_valgrind(call):
    flags = call("pkg-config", "--cflags", "--libs", "nmpc_mads").split()
    call("gcc", "-std=c99", *STRICT, "tank.c", *flags, "-lm", "-o", "tank")
    valgrind = [
        "valgrind",
        "-q",
        "--error-exitcode=1",
        "--leak-check=full",
    ]
    assert_holds_the_level(call(*valgrind, "./tank"))


def test_a_process_may_fork_between_two_solves(call):
    flags = call("pkg-config", "--cflags", "--libs", "nmpc_mads").split()
    call("g++", "-std=c++11", *STRICT, ROOT / "tests/fixtures/forks.cpp", *flags, "-o", "forks")
    reference = json.loads((ROOT / "problems/reference.json").read_text())["rocket"]["cost"]
    assert float(call("./forks", ROOT / "problems/rocket.toml")) == pytest.approx(reference, rel=1e-4)


def test_the_program_exports_with_the_library_of_its_archive_and_both_suit_an_old_linux(call, prefix):
    assert "x86_64-linux" in call(prefix / "bin/nmpc-mads", "export", "tank.toml")
    assert max(newest_glibc(prefix / name) for name in ("bin/nmpc-mads", "lib/libnmpc_mads_c.so")) <= (2, 28)
