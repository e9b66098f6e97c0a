PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test coverage test-slow test-docs lint reference bench bench-garch levels replicate

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[bayes,dev]'
	$(BIN)/python -m compileall -q jaxmar
	touch $@

demo: install
	$(BIN)/jaxmar forecast --example oil

test: install
	$(BIN)/pytest --numprocesses auto --dist loadfile

coverage: install
	$(BIN)/pytest --numprocesses auto --dist loadfile --cov jaxmar --cov-report term-missing:skip-covered

test-slow: install
	$(BIN)/pytest -m slow --capture no

test-docs: install
	$(BIN)/pytest -m docs --numprocesses auto tests/test_docs.py

reference: install
	$(BIN)/python docs/build_reference.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: install
	$(BIN)/python -m bench

bench-garch: install
	$(BIN)/python -m bench.garch

levels: install
	$(BIN)/python -m replicate.levels

replicate: install
	$(BIN)/python -m replicate $(if $(QUICK),--quick)
