PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo demos test gpu lint docs bench

demo: .venv/.plot
	$(BIN)/python -m demos.deblur

demos: .venv/.plot
	$(BIN)/python -m demos

# The workers fill the cores already.
test: .venv/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

# It installs nothing: it takes .venv if there is one, and else the Python at hand.
GPU_PYTHON ?= $(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON))
DEVICE ?= cuda
gpu:
	@$(GPU_PYTHON) -m tests.gpu --device $(DEVICE)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

# ARGS="--images DIR --kernels FILE --device cuda" goes to every benchmark.
bench: .venv/.bench .venv/qpth.ready .venv-scico/.ready
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra of pyproject.toml.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	@touch $@

# qpth asks for NumPy 1, which it does not need.
.venv/qpth.ready: .venv/.bench
	$(BIN)/python -m pip install --no-deps qpth
	@touch $@

# SCICO restricts the versions of JAX and NumPy, so it lives apart.
.venv-scico/.ready:
	$(PYTHON) -m venv .venv-scico
	.venv-scico/bin/python -m pip install "scico>=0.0.7"
	@touch $@
