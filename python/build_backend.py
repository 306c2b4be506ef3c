"""Builds the package with maturin, and puts the C library in it for `nmpc-mads export`.

The native module cannot serve in an FMU, since it needs an interpreter around it.
"""

from __future__ import annotations

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import maturin
from maturin import (
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

PACKAGE = Path(__file__).parent / "nmpc_mads"
Settings = Mapping[str, Any] | None


def cargo_options(settings: Settings) -> list[str]:
    """Those of maturin's options that decide what Cargo builds, and where."""
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for name in ("--config", "--target", "--target-dir"):
        parser.add_argument(name, action="append", default=[], dest=name)
    known, _ = parser.parse_known_args(maturin.get_maturin_pep517_args(settings))
    return [f"{name}={value}" for name, values in vars(known).items() for value in values]


def add_library(settings: Settings) -> Path:
    if not shutil.which("cargo") and not os.environ.get("MATURIN_NO_INSTALL_RUST"):
        # As maturin itself does where there is no Rust.
        from puccinialin import setup_rust

        os.environ.update(setup_rust())
    # Beside the native module, the solver gets the features that maturin will give it, and so is compiled once.
    command = "cargo build --release --locked --package nmpc-mads-c --package nmpc-mads-python".split()
    command += ["--config=profile.release.package.nmpc-mads-c.strip=true", "--message-format=json-render-diagnostics"]
    environment = os.environ | {"PYO3_BUILD_EXTENSION_MODULE": "1", "PYO3_PYTHON": sys.executable}
    output = subprocess.check_output([*command, *cargo_options(settings)], env=environment)
    built = (Path(name) for line in output.splitlines() for name in json.loads(line).get("filenames", []))
    library = next(path for path in built if "nmpc_mads_c" in path.name and path.suffix in (".so", ".dylib", ".dll"))
    # A process may have the old one loaded.
    (PACKAGE / library.name).unlink(missing_ok=True)
    return Path(shutil.copy(library, PACKAGE))


def build_wheel(wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None) -> str:
    # An editable installation goes on using the one that it has put there.
    earlier = set(PACKAGE.iterdir())
    library = add_library(config_settings)
    try:
        return maturin.build_wheel(wheel_directory, config_settings, metadata_directory)
    finally:
        if library not in earlier:
            library.unlink()


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    add_library(config_settings)
    return maturin.build_editable(wheel_directory, config_settings, metadata_directory)
