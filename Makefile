PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test bench arena reproduce

# make train ARGS="model=ahn protocol=kfold"
train: .venv/.base
	$(BIN)/python train.py model=hmm_mmie $(ARGS)

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

# With DATA, a folder that holds HAPT, the peak memory of training is measured too.
bench: .venv/.bench
	$(BIN)/python -m benchmarks.inference
	$(BIN)/python -m benchmarks.components
	$(BIN)/python -m benchmarks.fitting
	$(BIN)/python -m benchmarks.scale $(if $(DATA),"$(DATA)")

# DATA holds hapt, chest, and as CSV files tug_phone, tug_watch, wisdm_watch and daphnet.
arena: .venv/.bench
	$(BIN)/python -m benchmarks.arena "$(DATA)" $(ARGS)

# DATA holds a folder for each data set; without it they are downloaded.
reproduce: .venv/.base
	$(BIN)/python -m benchmarks.reproduce $(if $(DATA),--data "$(DATA)") $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base .venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e ".$(if $(filter base,$*),,[$*])"
	touch $@
