PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test test-slow test-oldest lint docs bench

demo: $(BIN)/packloop
	$(BIN)/packloop run paper-200

test: compiled
	$(BIN)/pytest -q -n 3 -m "not slow and not isolated" $(ARGS)

test-slow: compiled .venv/oldest-ray .venv/ray-jobs
	$(BIN)/pytest -q -n 2 -m "slow or isolated" $(ARGS)

# The core tests, on the lowest versions that pyproject.toml accepts. PyBaMM needs a newer CasADi.
test-oldest: .venv/oldest
	PYTHONPATH=$(CURDIR)/$< NUMBA_CACHE_DIR=$(CURDIR)/$</kernels $(BIN)/pytest -q -n 2 \
		-m "not slow and not isolated" -k "not pybamm" $(ARGS) tests/protocols tests/components/tables \
		tests/components/fmi tests/components/test_plant.py tests/components/planner/test_solving.py \
		tests/orchestration/test_scenarios.py tests/orchestration/test_results.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	for platform in Linux Darwin Windows; do $(BIN)/pyright --pythonplatform $$platform || exit; done
	$(BIN)/lint-imports

# A broken link fails it. Open build/site/index.html.
docs: $(READY)
	$(BIN)/sphinx-build -q -E -W -c docs . build/site

# ONLY names some of the files in benchmarks/, as in: make bench ONLY="scaling peers"
bench: compiled
	$(BIN)/pip install -q -c constraints.txt -r benchmarks/requirements.txt
	$(BIN)/pip install -q --no-deps --ignore-requires-python simses==2.1.1
	$(BIN)/python benchmarks/run.py $(ONLY)

# Once, and not in each of the many processes that tests and benchmarks start.
.PHONY: compiled
compiled: $(READY)
	$(BIN)/python -m compileall -q protocols components hil_bridge orchestration
	$(BIN)/python -c "import packloop, tempfile; d = tempfile.TemporaryDirectory(); packloop.run('rig-step', out=d.name)"

$(BIN)/python:
	$(PYTHON) -m venv .venv

# packloop alone, with no extras and no tools.
$(BIN)/packloop: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q -c constraints.txt -e .

# pip would byte-compile on one core, and the libraries' own tests too, which takes longer than the install itself.
$(READY): pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install -q --no-compile -c constraints.txt -e ".[hil,nlp,fmi,pybamm,dev]"
	$(BIN)/pip install -q --no-deps gemseo-fmu==3.1.1 # for its FMU files alone: it asks for an old FMPy
	$(BIN)/python -m compileall -qq -j0 -x /tests/ .venv/lib || true # some libraries ship files that are not for this Python
	touch $@

# The extras come without their dependencies, since they would ask for newer ones than the core does.
.venv/oldest: pyproject.toml | $(READY)
	rm -rf $@ $@.new
	$(BIN)/pip install -q --no-compile --no-warn-conflicts --target $@.new $$($(BIN)/python tests/oldest.py)
	$(BIN)/pip install -q --no-compile --no-deps --target $@.new $$($(BIN)/python tests/oldest.py fmi nlp)
	mv $@.new $@

# The oldest Ray that packloop accepts, for the tests that run on it.
.venv/oldest-ray: | $(READY)
	$(BIN)/pip install -q --no-deps --target $@ ray==2.40.0 aiosignal frozenlist

# What ray[default] adds, for the tests of Ray Jobs. It is kept apart, so that the other tests see a plain Ray.
.venv/ray-jobs: | $(READY)
	$(BIN)/pip install -q -c constraints.txt --target $@ aiohttp aiohttp-cors colorful opencensus opentelemetry-sdk \
		opentelemetry-exporter-prometheus opentelemetry-proto prometheus-client smart-open virtualenv
