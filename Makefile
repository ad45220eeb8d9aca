PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slurm lint docs install checkpoints

run: install
	$(BIN)/torchdelfi train jla --out runs/jla

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

test-slurm: install
	tests/slurm/run

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/mkdocs build

checkpoints: install
	$(BIN)/torchdelfi train jla --out runs/jla_mdn --overwrite
	$(BIN)/torchdelfi train jla_gmm --out runs/jla_gmm --overwrite
	cp runs/jla_mdn/model.safetensors checkpoints/jla_mdn.safetensors
	cp runs/jla_gmm/model.safetensors checkpoints/jla_gmm.safetensors

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
