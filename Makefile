BIN := .venv/bin
READY := .venv/.ready

.PHONY: setup demo test test-long test-debian lint bench

setup: $(READY)

$(READY): pyproject.toml scripts/setup
	scripts/setup

demo: $(READY)
	$(BIN)/dili run elliptic --cores auto

test: $(READY)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

test-long: $(READY)
	$(BIN)/pytest -m long

test-debian:
	scripts/test-debian -n auto --maxprocesses 4 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(READY)
	$(BIN)/python -m benchmarks
