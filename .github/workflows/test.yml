name: test

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: make test
      - run: make test-slow

  lowest:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test-lowest

  # The tests that are left out send POSIX signals, fork, or run shell scripts.
  other-systems:
    strategy:
      fail-fast: false
      matrix:
        os: [macos-latest, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
          cache: pip
      - run: python -m pip install -c constraints.txt -e ".[test]"
      - run: python train.py model=hmm_mmie
      - run: python train.py model=hmm_mle trainer=ddp trainer.accelerator=cpu
      - run: >
          python -m pytest -q tests/test_inference.py tests/test_hmm.py tests/test_emissions.py
          tests/test_features.py tests/test_formats.py tests/test_training.py tests/test_labels.py
          -k "not triton"
