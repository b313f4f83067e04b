name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    name: ${{ matrix.name }} JAX
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - { name: oldest, python: "3.11", jax: "jax==0.10.0" }
          - { name: newest, python: "3.13", jax: "jax" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install -e ".[test,docs]" "${{ matrix.jax }}" ruff mypy
      - run: ruff check . && ruff format --check .
      - run: mypy
        if: matrix.name == 'oldest'
      - run: python -m sphinx -W docs build/site
      - run: python -m pytest -m "" --optimize
        env: { LAL_JAX_LACK_NOTHING: "1" }

  accelerators:
    name: Compile for a ${{ matrix.device }}, ${{ matrix.jax.name }} JAX
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        device: [tpu, gpu]
        jax:
          - { name: oldest, python: "3.11", requirement: "jax<0.11" }
          - { name: newest, python: "3.13", requirement: "jax" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.jax.python }}
      - run: python -m pip install --no-cache-dir -e ".[${{ matrix.device == 'tpu' && 'tpu' || 'cuda' }}]" "${{ matrix.jax.requirement }}"
      - run: sudo unshare -n "$(which python)" -m benchmarks.accelerators ${{ matrix.device }} | tee -a "$GITHUB_STEP_SUMMARY"
        shell: bash

  wheels:
    name: Wheel on ${{ matrix.os }}
    runs-on: ${{ matrix.os }}
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest]
    steps:
      - uses: actions/checkout@v4
      - uses: pypa/cibuildwheel@v2.23
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.os }}
          path: wheelhouse/*.whl
