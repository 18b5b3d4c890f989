name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

# A new push to a pull request ends the run of the push before it.
concurrency:
  group: ${{ github.workflow }}-${{ github.head_ref || github.run_id }}
  cancel-in-progress: true

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false

      - uses: actions/setup-python@v6
        with:
          python-version: "3.11" # the oldest that pyproject.toml allows

      # On Linux, PyTorch's default build brings over 5 GB of CUDA libraries. .ci/run makes two
      # environments, and a runner is promised only 14 GB of disk. pip prefers the version X+cpu to
      # X wherever it finds both, so every later install takes this file.
      - name: Fetch PyTorch's build for CPUs
        run: |
          python -m pip download --no-deps --constraint constraints.txt \
            --index-url https://download.pytorch.org/whl/cpu --dest "$RUNNER_TEMP/wheels" torch
          echo "PIP_FIND_LINKS=$RUNNER_TEMP/wheels" >> "$GITHUB_ENV"

      - run: bash .ci/run
