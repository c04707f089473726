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
      - run: bash .ci/run ${{ github.event_name == 'schedule' && '--long' || '' }}
