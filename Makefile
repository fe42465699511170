PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint setup docs constraints

demo: .venv/.runtime  ## The whole system on loopback, with simulated cabinets
	@$(BIN)/jarwatch demo $(ARGS)

test: setup lint  ## Every check; installs what it needs
	$(BIN)/pytest -n 4 $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/.dev node_modules/.installed
	@scripts/debian-packages mosquitto mosquitto-clients influxdb victoria-metrics \
		nut-server nut-client chromium systemd git

docs: .venv/.dev  ## Generate the reference pages
	$(BIN)/python -m scripts.reference

constraints: .venv/.dev  ## Pin the newest versions that pyproject.toml allows
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip compile --quiet --universal --all-extras --no-header --no-annotate \
		--python-version 3.11 --upgrade pyproject.toml -o constraints.txt

node_modules/.installed: package.json
	@command -v npm >/dev/null || scripts/debian-packages npm
	npm install --silent --ignore-scripts
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || scripts/debian-packages python3 python3-venv
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	@touch $@ .venv/.runtime
