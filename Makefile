PYTHON ?= python3
COMPOSE ?= docker compose
BIN := .venv/bin
SAFETY_TESTS := tests/protection tests/edge/gate

# The tests start hundreds of processes, and each would compile the source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test coverage lint setup bench campaign fuzz mutation up down docs dashboards constraints

demo: .venv/.runtime  ## The whole system on loopback, with simulated cabinets
	@$(BIN)/jarwatch demo $(ARGS)

check: lint  ## Lint, types and the quick tests: no server and no slow simulation
	$(BIN)/pytest --quick -n 2 --durations 5 $(ARGS)

test: setup lint $(if $(ARGS),,coverage)  ## Every check; installs what it needs
	$(BIN)/pytest -n 4 $(or $(ARGS),$(addprefix --ignore=,$(SAFETY_TESTS)))

coverage: .venv/.dev  ## The tests of the protection and the gate; they must take every branch
	$(BIN)/coverage run -m pytest $(SAFETY_TESTS)
	$(BIN)/coverage report

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/.dev node_modules/.installed
	@scripts/debian-packages mosquitto mosquitto-clients influxdb victoria-metrics \
		nut-server nut-client snmp snmpd snmptrapd nut-snmp mbpoll \
		chromium systemd git sqlite3 curl

bench: setup  ## The figures of docs/figures.md; about half an hour on an idle machine
	@set -e; for flags in "--influxdb off" "--influxdb on --seconds 60" "--influxdb down" "--cabinets 50" \
		"--cabinets 1000" "--cabinets 1000 --onset" "--cabinets 2000 --onset --seconds 5" \
		"--burst --seconds 1" "--mains-returns --seconds 1" \
		"--flood frames --seconds 1" "--flood garbage --seconds 1" "--flood commands --seconds 1"; \
		do $(BIN)/python -m tests.benchmarks.fleet $$flags; done
	@set -e; for name in "fleet_memory --cabinets 10" edge hardware ups runtime health "history 60" \
		life trends analyze demo bank gateway "gateway --all-protocols"; do $(BIN)/python -m tests.benchmarks.$$name; done

campaign: .venv/.dev  ## 10,000 simulated scenarios with random faults
	$(BIN)/python -m tests.campaign $(ARGS)

fuzz: .venv/.dev  ## New damaged input for the parsers; TIMES as many cases as in the tests
	JARWATCH_FUZZ_TIMES=$(or $(TIMES),30) $(BIN)/pytest tests/fuzz --timeout 0 \
		--hypothesis-show-statistics $(ARGS)

mutation: .venv/.dev  ## Small changes to the protection and the gate; lists those that no test finds
	$(BIN)/python -m tests.mutation $(ARGS)

up:  ## Mosquitto, InfluxDB, Grafana and the controller; DEMO=1 adds simulated cabinets, GATEWAY=1 the gateway
	@mkdir -p site
	@test -x deploy/influxdb-init.sh || chmod +x deploy/influxdb-init.sh
	$(COMPOSE) run --build --rm setup
	$(if $(DEMO),,$(COMPOSE) --profile demo rm --stop --force simulator)
	$(if $(GATEWAY),,$(COMPOSE) --profile gateway rm --stop --force gateway)
	$(COMPOSE) $(if $(DEMO),--profile demo) $(if $(GATEWAY),--profile gateway) \
		up --build --force-recreate --wait
	@echo "Grafana: user admin, password in site/secrets/grafana-admin. Addresses: $(COMPOSE) ps"

down:  ## Stop them; history and secrets stay
	$(COMPOSE) --profile demo --profile gateway down

dashboards: .venv/.dev  ## Generate Grafana's dashboards
	$(BIN)/python -m grafana.generator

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
