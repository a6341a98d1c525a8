PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint bench

demo: $(READY)
	$(BIN)/packloop run paper-200

test: compiled
	$(BIN)/pytest -q -n 3 $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright
	$(BIN)/lint-imports

# ONLY names some of the files in benchmarks/, as in: make bench ONLY="scaling peers"
bench: compiled
	$(BIN)/pip install -q -c constraints.txt -r benchmarks/requirements.txt
	$(BIN)/python benchmarks/run.py $(ONLY)

# Once, and not in each of the many processes that tests and benchmarks start.
.PHONY: compiled
compiled: $(READY)
	$(BIN)/python -m compileall -q protocols components hil_bridge orchestration
	$(BIN)/python -c "import packloop, tempfile; d = tempfile.TemporaryDirectory(); packloop.run('rig-step', out=d.name)"

$(READY): pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e ".[hil,nlp,dev]"
	touch $@
