# Both targets set up all they need in .venv. DATA=file.csv plays a dataset file in the demo,
# and LEARN=1 shows an unknown rod being learned.
PYTHON ?= python3
BIN := .venv/bin
# The tests compile only the modules that they use, and need to keep the result.
unexport PYTHONDONTWRITEBYTECODE

# A sourced ROS 2 takes precedence and must not be mixed with the wheels.
ifdef ROS_DISTRO
VENV_FLAGS := --system-site-packages
RUN_EXTRAS := -r requirements-ros.txt -e .
TEST_EXTRAS := -r requirements-ros.txt -e '.[test,lint]'
else
RUN_EXTRAS := -e '.[standalone,mujoco]'
TEST_EXTRAS := -e '.[standalone,train,test,lint,wheel-tests]'
endif

.PHONY: demo test test-nodes test-logic test-slow lint

demo: .venv/.run
	$(BIN)/prb-net demo $(if $(DATA),"$$DATA") $(if $(LEARN),--learn)

test: .venv/.test
	$(MAKE) --jobs=3 --output-sync --keep-going lint test-nodes test-logic

test-nodes:
	$(BIN)/python test/support/interfaces.py
	$(BIN)/python -m pytest -m realtime

# These fill the time that the nodes leave, and give way to them at once. Most of JAX's time in
# them is compilation.
test-logic:
	OPENBLAS_NUM_THREADS=1 XLA_FLAGS=--xla_backend_optimization_level=1 \
		nice -n 19 $(BIN)/python -m pytest -n 2 --dist worksteal -m "not realtime and not slow"

# Long training runs and fits, which `make test` leaves out to stay under 15 minutes.
test-slow: .venv/.test
	$(BIN)/python -m pytest -n 2 -m slow

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy prb_net_ros examples launch/*.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV_FLAGS) .venv
	touch .venv/COLCON_IGNORE

.venv/.run: setup.py | $(BIN)/python
	$(BIN)/pip install --quiet $(RUN_EXTRAS)
	touch $@

.venv/.test: setup.py | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile $(TEST_EXTRAS)
	touch $@ .venv/.run
