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
      - run: python -m pip install -e ".[test]" "${{ matrix.jax }}" ruff mypy
      - run: ruff check . && ruff format --check .
      - run: mypy
        if: matrix.name == 'oldest'
      - run: python -m pytest -m "" --optimize
