PYTHON ?= python3
BIN := .venv/bin

.PHONY: run check test test-lowest lint docs qt-libraries

run: .venv/.product
	@if [ -n "$$DISPLAY$$WAYLAND_DISPLAY$$QT_QPA_PLATFORM" ]; then sh .ci/qt-libraries; fi
	$(BIN)/fdtwin gui lab

# The lint, and the fast tests that most changes can break.
check: lint
	$(BIN)/pytest -q -n 2 tests/compatibility/test_names.py tests/physics tests/hwif/transport/test_codec.py \
		tests/scenario/test_model.py tests/sensing/test_tracker.py tests/manual/test_manual.py

test: .venv/.extras qt-libraries
	$(BIN)/pytest -n 2 --dist worksteal

# The main job, from a wheel, with every library at the lowest version that pyproject.toml admits.
# The linters are left out, since they need newer libraries than the product does.
test-lowest: qt-libraries
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest.py > .venv-lowest/floors.txt
	.venv-lowest/bin/pip install --quiet --constraint .venv-lowest/floors.txt '.[hdf5,mocap,touchstone,scpi,studies]' \
		hypothesis pytest pytest-qt pytest-xdist sigmf
	cd .venv-lowest && bin/fdtwin --help >/dev/null && bin/fdtwin run lab --set duration_s=3
	cd .venv-lowest && bin/fdtwin design pcm && bin/fdtwin study sweep --scenario static --vary duration_s=1 --seeds 1
	cd .venv-lowest && bin/fdtwin gui lab --screenshot console.png --after 2
	.venv-lowest/bin/pytest -n 2 -W ignore::DeprecationWarning tests/compatibility tests/scenario/test_model.py \
		tests/calibrate/test_touchstone.py tests/scenario/test_trajectory.py tests/hwif/transport/test_codec.py \
		tests/session/test_export.py

lint: .venv/.extras
	$(BIN)/ruff format --check .
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual and the API reference, in site/. Any warning fails the build.
docs: .venv/.extras
	$(BIN)/mkdocs build --strict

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
