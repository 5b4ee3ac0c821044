PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PACKAGES := cli dashboard estimators flows storage tasks
INSTALL := "$(BIN)/python" -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test quick lint bench clean

# The demo compiles the solvers that it uses, and no others.
demo: $(VENV)/.has-core
	"$(BIN)/doaflow" demo

test: $(VENV)/.has-dev
	"$(BIN)/doaflow" compile
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m pytest --numprocesses 2

quick: $(VENV)/.has-dev
	PATH="$(BIN):$$PATH" "$(BIN)/python" -m pytest --numprocesses 2 -m "not slow" --quiet \
		tests/estimators tests/storage tests/tasks

# mypy cannot follow an editable install's hook, so it sees the tree through a link named doaflow.
lint: $(VENV)/.has-dev
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/lint-imports"
	link=$$(mktemp -d) && trap 'rm -r "$$link"' EXIT && ln -s "$(CURDIR)" "$$link/doaflow" && \
		cd "$$link" && "$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" \
		--cache-dir "$(CURDIR)/.mypy_cache" $(PACKAGES:%=-p doaflow.%)

bench: $(VENV)/.has-bench
	set -e; for script in benchmarks/bench_*.py; do \
		echo "== $$script"; PATH="$(BIN):$$PATH" "$(BIN)/python" $$script; done

clean:
	rm -rf $(VENV) build doaflow.egg-info

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "doaflow needs Python 3.11 or later: run make PYTHON=/path/to/python")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	@echo "Installing doaflow into $(VENV); this takes a few minutes, once."
	$(INSTALL) .
	touch $@

$(VENV)/.has-dev $(VENV)/.has-bench: $(VENV)/.has-%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	@echo "Installing doaflow[$*] into $(VENV); this takes a few minutes, once."
	$(INSTALL) ".[$*]"
	touch $@
