PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal
MARKS ?= not gpu

.PHONY: demo docs notebook gallery test test-all lint bench

demo: $(VENV)/.with-plot
	@mkdir -p build
	$(BIN)/gpufrac run data/examples/convergence.toml -o build/demo.h5 --overwrite
	$(BIN)/gpufrac report build/demo.h5 -o build/demo.html --overwrite
	@echo "The figures are in build/demo.html."
	$(BIN)/gpufrac show build/demo.h5

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "The manual is in build/site/index.html."

notebook: $(VENV)/.with-docs
	$(BIN)/jupytext --update --set-kernel python3 --to ipynb --output docs/tutorial.ipynb docs/tutorial.md

gallery: $(VENV)/.with-plot
	@mkdir -p build
	$(BIN)/gpufrac run data/examples/convergence.toml -o build/convergence.h5 --overwrite
	$(BIN)/gpufrac report build/convergence.h5 -o docs/convergence.png --figure convergence --alpha 0.4 --overwrite
	$(BIN)/gpufrac run data/examples/allen-cahn.toml -o build/allen-cahn.h5 --overwrite
	$(BIN)/gpufrac report build/allen-cahn.h5 -o docs/allen-cahn.png --figure solution --alpha 0.9 --overwrite
	$(BIN)/gpufrac fit data/examples/tracer.toml -o build/tracer.h5 --overwrite
	$(BIN)/gpufrac report build/tracer.h5 -o docs/tracer.png --figure fit --overwrite

test: $(VENV)/.with-test
	$(PYTEST) -m "not slow and not gpu" --durations 10

test-all: $(VENV)/.with-test $(VENV)/.with-cuda-check
	$(PYTEST) -m "$(MARKS)"

lint: $(VENV)/.with-lint $(VENV)/.with-test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy --strict
	$(BIN)/lint-imports --no-cache

bench: $(VENV)/.with-bench
	$(BIN)/python benchmarks/rivals.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/release.py
	$(BIN)/python benchmarks/integrator.py
	$(BIN)/python benchmarks/accuracy.py
	$(BIN)/python benchmarks/precision.py
	$(BIN)/python benchmarks/nonlinear.py
	$(BIN)/python benchmarks/space.py
	$(BIN)/python benchmarks/memories.py
	$(BIN)/python benchmarks/ensembles.py
	$(BIN)/python benchmarks/fitting.py
	$(BIN)/python benchmarks/experiments.py
	$(BIN)/python benchmarks/covering.py
	$(BIN)/python benchmarks/large.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/kills.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.with-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
