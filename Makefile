# Every target sets up what it needs in .venv, given Python 3.10 or later and Rust.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := Cargo.toml Cargo.lock pyproject.toml $(shell find rust -name '*.rs' -o -name Cargo.toml)
export PYO3_PYTHON := $(CURDIR)/$(BIN)/python

.PHONY: demo test tutorials docs lint format wheel bench

demo: .venv/built
	$(BIN)/pip install -q jinja2 matplotlib
	$(BIN)/mlsa-rs estimate life --alpha 0.99 --alpha 0.995 --max-payoffs 100000 --report report.html

tutorials: .venv/built .venv/tools
	$(BIN)/python tools/outputs.py

docs: .venv/built .venv/tools
	$(BIN)/zensical build --strict --clean

test: .venv/built .venv/tools
	cargo test --locked -p mlsa-core
	$(BIN)/pytest -q -n 2

lint: .venv/built .venv/tools
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: .venv/tools
	cargo fmt --all
	$(BIN)/ruff format .

# The sdist, and the wheel built from it.
wheel: .venv/tools
	rm -rf dist
	$(BIN)/maturin build --release --sdist --out dist --compatibility pypi

bench: .venv/built .venv/tools
	-$(BIN)/pip install -q mkl_random
	$(BIN)/python benches/verdict.py models 0:2000
	$(BIN)/python benches/budget.py
	$(BIN)/python benches/evidence.py
	$(BIN)/python benches/clock.py
	$(BIN)/python benches/speed.py
	$(BIN)/python benches/tuned.py

.venv/ready:
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q --upgrade 'pip>=25.1'
	touch $@

.venv/built: .venv/ready $(SOURCES)
	$(BIN)/pip install -q --editable .
	touch $@

.venv/tools: .venv/ready pyproject.toml
	$(BIN)/pip install -q --group dev
	touch $@
