PYTHON ?= python3
BIN := .venv/bin
MKDOCS := NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q --dist loadfile --no-loadscope-reorder

.PHONY: train test test-slow pytest types lint test-lowest test-gpu test-slurm docs notebooks bench arena compare
.PHONY: reproduce everyday

# make train ARGS="model=ahn protocol=kfold"
train: .venv/.base
	$(BIN)/python train.py model=hmm_mmie $(ARGS)

# The quick tier.
test: .venv/.dev
	$(MAKE) --no-print-directory --output-sync -j3 types lint pytest

# The slow tier: the manual, notebooks, the wheel, ptxas, trackers, devices and most launches.
# Its many processes share the bytecode. They also wait, hence a third worker.
test-slow: .venv/.dev
	$(MKDOCS)
	$(BIN)/python -m compileall -q harhmm
	$(PYTEST) -n 3 -m slow $(ARGS)

pytest: .venv/.dev
	$(PYTEST) -n 2 -m "not slow" $(ARGS)

types: .venv/.dev
	$(BIN)/mypy

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

# The manual, in site/. A broken link or an undocumented key fails the build.
docs: .venv/.docs
	$(MKDOCS)

# Runs the notebooks in a real kernel, and stores their outputs.
notebooks: .venv/.notebooks
	$(BIN)/python scripts/notebooks.py

# The tests under the lowest declared versions. KEEP=torch saves a download of gigabytes.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) scripts/lowest.py $(KEEP) > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install -q -c .venv-lowest/pins.txt -e ".[test]"
	OMP_NUM_THREADS=1 .venv-lowest/bin/pytest -q -n 2 --dist loadfile $(ARGS)

# The tests that use CUDA where there is one, and `harhmm check`. It fails without CUDA.
test-gpu: .venv/.dev
	$(BIN)/harhmm check --device cuda
	$(BIN)/pytest -q -k "cuda or triton" $(ARGS)

# As root, with Debian's slurm-wlm and munge: the batch scripts of the docs, on a real SLURM.
test-slurm: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q tests/real_slurm.py

# With DATA, a folder that holds HAPT, training is measured too.
bench: .venv/.bench
	$(BIN)/python -m benchmarks.inference
	$(BIN)/python -m benchmarks.small_calls
	$(BIN)/python -m benchmarks.routing
	$(BIN)/python -m benchmarks.components
	$(BIN)/python -m benchmarks.fitting
	$(BIN)/python -m benchmarks.processes
	$(BIN)/python -m benchmarks.scale $(if $(DATA),"$(DATA)")
	$(if $(DATA),$(BIN)/python -m benchmarks.training "$(DATA)")
	$(if $(DATA),$(BIN)/python -m benchmarks.export "$(DATA)")

# DATA holds hapt, chest, and as CSV files tug_phone, tug_watch, wisdm_watch, daphnet, motionsense and weda_fall.
arena: .venv/.bench
	$(BIN)/python -m benchmarks.arena "$(DATA)" $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m benchmarks.personal "$(DATA)")
	$(if $(ARGS),,$(BIN)/python -m benchmarks.freezing "$(DATA)")

# The default of HEAD against that of the working tree. ARGS=--quick takes three small sets.
compare: .venv/.base
	$(BIN)/python -m benchmarks.compare "$(DATA)" $(ARGS)

# DATA holds a folder for each data set; without it they are downloaded.
reproduce: .venv/.base
	$(BIN)/python -m benchmarks.reproduce $(if $(DATA),--data "$(DATA)") $(ARGS)

# Rebuilds the ready-made model in runs/everyday. docs/everyday.md says what DATA holds.
everyday: .venv/.base
	$(BIN)/python train.py experiment=everyday data.path="$(DATA)" out=runs/everyday $(ARGS)

.venv/.base .venv/.dev .venv/.docs .venv/.notebooks .venv/.bench: .venv/.%: pyproject.toml constraints.txt
	$(PYTHON) scripts/environment.py $(filter-out base,$*)
	touch $@
