PYTHON ?= python3
BIN := .venv/bin
SOURCE := crypto protocol workers tasks pipeline
# The tests start hundreds of processes, and each would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lowest agreement known mutation fuzz check

demo: .venv/.product
	$(BIN)/gkr-hnd demo

# More processes than two cores, since the live tests mostly wait.
test: .venv/.dev
	$(BIN)/pytest --numprocesses 3 --dist loadfile $(PYTEST_ARGS)

# The oldest releases that pyproject.toml allows, in a venv of their own. Only wheels, as the README promises.
LOWEST := build/lowest/bin
lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(LOWEST)/python -m pip install --quiet uv
	$(LOWEST)/uv pip install --quiet --python $(LOWEST)/python --resolution lowest-direct --only-binary :all: --requirement pyproject.toml
	$(LOWEST)/uv pip install --quiet --python $(LOWEST)/python --editable . hypothesis openai pytest
	$(LOWEST)/gkr-hnd demo
	$(LOWEST)/pytest -q $(addprefix tests/pipeline/test_,public_surface.py help.py input_files.py prompts.py gpt2_checkpoints.py serve_requests.py)

# AGREEMENT_MODEL names another model than distilgpt2, and AGREEMENT_BITS other fraction bits than 20.
# AGREEMENT_CHAT_MODEL names another than SmolLM2-135M-Instruct, and AGREEMENT_LENGTH cuts its five texts.
agreement: .venv/.dev .venv/.agreement
	$(BIN)/pytest -m agreement -s tests/agreement $(PYTEST_ARGS)

# Recomputes the shipped ids of public models: all, or those in MODELS, as OWNER/NAME or OWNER/NAME@REVISION.
known: .venv/.dev
	$(BIN)/python tests/known_ids.py $(MODELS)

# FILES narrows it to some files or lines, as in FILES=protocol/verdict.py:37.
mutation: .venv/.dev
	$(BIN)/python tests/mutation.py $(FILES)

# Processor time for each target. FUZZ_TARGETS names some of those in tests/fuzz/fuzz_suites.py.
FUZZ_SECONDS ?= 10
fuzz: .venv/.dev .venv/.fuzz
	PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 $(BIN)/python tests/fuzz/run_atheris.py $(FUZZ_SECONDS) $(FUZZ_TARGETS)

check: .venv/.dev .mypy-path
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=.mypy-path $(BIN)/mypy -p gkr_hnd
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

# mypy does not follow setuptools' package-dir, so it gets the installed layout as links.
.mypy-path:
	mkdir -p $@/gkr_hnd
	for folder in $(SOURCE); do ln -s ../../$$folder $@/gkr_hnd/$$folder; done
