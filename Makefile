PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint qt-libraries

run: .venv/.product
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY$$QT_QPA_PLATFORM" ]; then sh .ci/qt-libraries; fi
	$(BIN)/fdtwin gui lab

test: .venv/.extras qt-libraries
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/.extras
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

qt-libraries:
	@sh .ci/qt-libraries

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.extras: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all]'
	@touch $@ .venv/.product
