# The quick tests, and a user's first commands, on Windows and macOS. `.ci/run` covers Linux.
name: Windows and macOS

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      - run: python -m pip install -e ".[test]"

      # In PowerShell on Windows, and with the system's own encoding, as a user would.
      - name: Fit and project the example
        run: ispm fit example && ispm project fits/example --years 3

      # With CI set, a test fails where R, Chromium or the reference data are absent.
      - name: Run the quick tests
        shell: bash
        run: env -u CI python -m pytest -m "not slow"
        env:
          PYTHONUTF8: "1" # For the tests' own reading of files.
