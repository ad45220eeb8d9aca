PYTHON ?= python3
BIN := .venv/bin

# The package index of torch's CPU build, which spares a Linux machine without a GPU some 5 GB. See the README.
TORCH_INDEX ?=

.PHONY: run test test-quick test-slurm test-cosmology lint docs install checkpoints scorecard benchmarks

run: .venv/runs
	$(BIN)/torchdelfi train jla --out runs/jla

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

test-quick: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses 2 --dist worksteal -m "not slow"

test-slurm: install
	tests/slurm/run

test-cosmology:
	TORCH_INDEX="$(TORCH_INDEX)" tests/cosmology/run

scorecard: install runs/sbibm
	$(BIN)/python scripts/scorecard.py --data runs/sbibm $(OPTIONS)

benchmarks: install runs/sbibm
	OMP_NUM_THREADS=1 $(BIN)/python scripts/benchmark.py all --write --data runs $(OPTIONS)

runs/sbibm: | install
	$(BIN)/pip download --quiet --no-deps --dest runs sbibm==1.1.0
	$(BIN)/python -m zipfile --extract runs/sbibm-1.1.0-*.whl $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build

checkpoints: .venv/runs
	$(BIN)/torchdelfi train jla --out runs/jla_mdn --overwrite
	$(BIN)/torchdelfi train jla_gmm --out runs/jla_gmm --overwrite
	$(BIN)/torchdelfi train jla_mdn_whole --out runs/jla_mdn_whole --overwrite
	cp runs/jla_mdn/model.safetensors checkpoints/jla_mdn.safetensors
	cp runs/jla_gmm/model.safetensors checkpoints/jla_gmm.safetensors
	cp runs/jla_mdn_whole/model.safetensors checkpoints/jla_mdn_whole.safetensors

install: .venv/installed

.venv/runs: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(if $(TORCH_INDEX),$(BIN)/pip install --quiet $(filter torch==%,$(shell cat constraints.txt)) --index-url $(TORCH_INDEX))
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/installed: .venv/runs
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
