"""Solves the rocket, and photographs the top of its report as docs/report.png."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path

import nmpc_mads
from playwright.sync_api import sync_playwright

ROOT = Path(__file__).parents[1]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        nmpc_mads.load(ROOT / "problems/rocket.toml").solve().write(folder)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 1125})
        page.goto(Path(folder, "report.html").as_uri())
        page.locator(".plot").nth(1).hover()
        page.screenshot(path=ROOT / "docs/report.png")


if __name__ == "__main__":
    main()
