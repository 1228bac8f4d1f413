# Every target does its own set-up. All that a machine needs is Rust and Python 3.10 or later,
# and for the tests Java 17 or later and Chromium.
PYTHON ?= python3

# Polars takes minutes to compile, so all checkouts share one build folder.
export CARGO_TARGET_DIR ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/polars-sae/target

# Two processes share the tests, so NumPy gets one thread in each.
PYTEST := -m pytest -q -n 2 --dist loadfile
test-python test-oldest: export OPENBLAS_NUM_THREADS = 1

VENV := .venv
OLDEST := .venv-oldest
NATIVE := python/polars_sae/_native.abi3.so

.PHONY: demo demo-rust test test-rust test-python test-oldest lint format bench accuracy reference develop
.NOTPARALLEL:

demo: develop $(VENV)/.plot
	$(VENV)/bin/polars-sae demo build

demo-rust:
	cargo run --locked --example schools

test: test-python test-oldest test-rust

test-rust:
	cargo test --locked
	cargo run --locked --example schools

test-python: develop $(VENV)/.test $(VENV)/.spark
	$(VENV)/bin/python $(PYTEST)

# The same library under the oldest Polars that it supports. Spark is tested once, above.
test-oldest: develop $(OLDEST)/.ready
	PYTHONPATH=python $(OLDEST)/bin/python $(PYTEST) --ignore tests/python/test_spark.py

lint: $(VENV)/.lint
	cargo fmt --check
	PYO3_PYTHON=$(abspath $(VENV))/bin/python cargo clippy --locked --all-features --all-targets -- -D warnings
	$(VENV)/bin/ruff format --check
	$(VENV)/bin/ruff check
	$(VENV)/bin/mypy

format: $(VENV)/.lint
	cargo fmt
	$(VENV)/bin/ruff check --fix-only
	$(VENV)/bin/ruff format

bench: develop $(VENV)/.test
	$(VENV)/bin/python benches/speed.py $(ARGS)

accuracy: develop $(VENV)/.test
	$(VENV)/bin/python benches/accuracy.py $(ARGS)
	$(if $(ARGS),,for study in schools power unit_family; do $(VENV)/bin/python benches/$$study.py || exit; done)

reference: develop
	$(VENV)/bin/python tools/reference.py

develop: $(VENV)/.built

$(VENV)/.built: $(VENV)/.ready Cargo.toml Cargo.lock $(shell find src -name '*.rs') $(NATIVE)
	VIRTUAL_ENV=$(abspath $(VENV)) $(VENV)/bin/maturin develop --locked
	touch $@

$(NATIVE):

$(VENV)/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(VENV)/bin/python -m pip install --quiet 'pip>=25.1' 'maturin>=1.9.4,<2' 'polars>=2,<3' tqdm
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.spark $(VENV)/.plot: $(VENV)/.%: $(VENV)/.ready
	$(VENV)/bin/python -m pip install --quiet --group $*
	touch $@

$(OLDEST)/.ready: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet 'pip>=25.1'
	$(OLDEST)/bin/python -m pip install --quiet --group test 'polars==1.44.*' tqdm
	touch $@
