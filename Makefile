PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
LOWEST := .venv/lowest
CUDA := .venv/cuda

.PHONY: install demo test coverage test-slow site test-docs test-lowest lint bench bench-gpu-plan bench-garch levels replicate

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

site: install
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --jobs auto --quiet --doctree-dir build/doctrees docs build/site

test-docs: site
	$(BIN)/pytest -m docs --numprocesses auto tests/test_docs.py tests/test_docstrings.py

# The lowest version that pyproject.toml allows of each dependency, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -oE '[a-z][a-z-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --constraint $(LOWEST)/pins.txt --editable '.[bayes,parquet,dev]'
	$(LOWEST)/bin/pytest --numprocesses auto --dist loadfile -W ignore::DeprecationWarning

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# pyexuber is a baseline only, under the GPL, so it is no dependency.
bench: install
	$(BIN)/python -m pip install --quiet --disable-pip-version-check pyexuber
	$(BIN)/python -m bench

# JAX's CUDA compiler, apart from the environment. It needs no GPU and none of the CUDA libraries.
$(CUDA): $(INSTALLED)
	rm -rf $@
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --target $@ \
	  jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12

bench-gpu-plan: $(CUDA)
	PYTHONPATH=$(CUDA) JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 JAXMAR_NO_CACHE=1 \
	  $(BIN)/python -m bench.gpu_plan $(JOBS)

bench-garch: install
	$(BIN)/python -m bench.garch
	if [ -n "$$JAXMAR_TEST_DATA" ]; then $(BIN)/python -m bench.markets; fi

levels: install
	$(BIN)/python -m replicate.levels

replicate: install
	$(BIN)/python -m replicate $(if $(QUICK),--quick) $(if $(DATA),--data '$(DATA)')
