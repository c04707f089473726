name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "0 3 * * 1"

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    # .ci/run installs Debian's packages, and unpacks Debian's Blender.
    container: python:3.11-bookworm
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - name: Trust the checkout, which the tests install from as a git URL
        run: git config --global --add safe.directory '*'
      - name: Fetch the models, without which a few tests skip
        run: python3 tools/fetch_models.py
        continue-on-error: true
      - name: Lint and test. Windows has a job of its own
        run: >-
          bash .ci/run
          ${{ github.event_name == 'schedule' && '--long --suite backend blender web addon' || '' }}

  systems:
    strategy:
      fail-fast: false
      matrix:
        os: [windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install Backend, Convert, Cancel, Export Small GLB and the quick tests
        if: runner.os == 'Windows'
        run: python dev.py test --suite windows
      - name: The quick tests, and the add-on's
        if: runner.os == 'macOS'
        run: |
          python dev.py test --quick
          python dev.py test --suite addon --bpy 4.5 -k "not EEVEE"
