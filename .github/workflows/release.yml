# Builds the command, the C library and the wheel for each platform, tries them there, and drafts a release for a tag.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, macos-15-intel, windows-2025]
    runs-on: ${{ matrix.os }}
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: rustup update stable --no-self-update
      - run: cargo test --locked --release
      - run: tools/release
      - if: matrix.os == 'ubuntu-24.04'
        run: tools/release source
      - name: Try the wheel away from the checkout
        working-directory: ${{ runner.temp }}
        run: |
          python -m pip install "$GITHUB_WORKSPACE"/target/dist/*.whl FMPy
          nmpc-mads new heater --from plant/heater
          nmpc-mads export heater.toml --fmi 3
          python -c "import fmpy; assert fmpy.simulate_fmu('heater.fmu', stop_time=30)['power'][-1] > 0"
      - name: Build the C example against the archive
        working-directory: ${{ runner.temp }}
        run: |
          cmake -E tar xzf "$GITHUB_WORKSPACE"/target/dist/nmpc-mads-*.tar.gz
          mv nmpc-mads-*/ prefix
          cmake -S "$GITHUB_WORKSPACE/c/example" -B example -DCMAKE_PREFIX_PATH="$RUNNER_TEMP/prefix"
          cmake --build example
          "$(find example -type f -name tank -o -type f -name tank.exe)" "$GITHUB_WORKSPACE/c/example/tank.toml"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.os }}
          path: target/dist/*
          if-no-files-found: error

  draft:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" dist/* --draft --verify-tag --generate-notes --repo "$GITHUB_REPOSITORY"
        env:
          GH_TOKEN: ${{ github.token }}
