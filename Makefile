# Every target sets up all it needs in .venv. DATA=file.csv plays a dataset file in the demo,
# LEARN=1 shows an unknown rod being learned, and PYTHON=python3.12 chooses the interpreter.
BIN := .venv/bin
# The tests compile only the modules that they use, and need to keep the result.
unexport PYTHONDONTWRITEBYTECODE

# A sourced ROS 2 takes precedence and must not be mixed with the wheels.
ifdef ROS_DISTRO
RUN_PACKAGES := -r requirements-ros.txt -e '.[mujoco]'
# The pytest plugins of ROS's launch_testing do not load under a newer pytest.
TEST_PACKAGES := -r requirements-ros.txt -e '.[mujoco,test,lint]' 'pytest<8'
LAB := .venv/.run
else
RUN_PACKAGES := -e '.[standalone,mujoco]'
TEST_PACKAGES := -e '.[standalone,train,test,lint,wheel-tests]'
LAB := .venv/.control_msgs
endif

# Tests without nodes fill the time that the nodes leave, and give way to them at once. Most of
# JAX's time in them is compilation.
IN_BACKGROUND := OPENBLAS_NUM_THREADS=1 XLA_FLAGS=--xla_backend_optimization_level=1 nice -n 19
SIDE_BY_SIDE := --jobs=3 --output-sync --keep-going --no-print-directory

.PHONY: demo lab rehearse test test-nodes test-logic test-more test-slow test-field-types test-humble lint venv

demo: .venv/.run
	$(BIN)/prb-net demo $(if $(DATA),"$$DATA") $(if $(LEARN),--learn)

# All that docs/tutorial.md needs.
lab: $(LAB)

rehearse: lab
	$(BIN)/python scripts/rehearse.py

test: .venv/.test
	$(BIN)/python test/support/interfaces.py
	$(MAKE) $(SIDE_BY_SIDE) test-nodes test-logic

test-nodes:
	$(BIN)/python -m pytest -m "realtime and not slow"

test-logic:
	$(IN_BACKGROUND) $(BIN)/python -m pytest -n 2 --dist worksteal -m "not realtime and not slow"

# All that `make test` leaves out to stay under 15 minutes. Run it after that.
test-more: .venv/.test .venv/humble/.test
	$(MAKE) $(SIDE_BY_SIDE) test-field-types test-slow test-humble

test-slow: .venv/.test
	$(IN_BACKGROUND) $(BIN)/python -m pytest -m "slow and not realtime"

# Humble always checks the types of a message's fields. Later releases do so only on request.
test-field-types: .venv/.test
	ROS_PYTHON_CHECK_FIELDS=1 $(BIN)/python -m pytest -m realtime

test-humble: .venv/humble/.test
	$(IN_BACKGROUND) .venv/humble/bin/python -m pytest -p no:cacheprovider \
		-m "not realtime and not slow" --ignore test/ros

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy prb_net_ros examples launch/*.py scripts/*.py
	$(BIN)/lint-imports --no-cache

# This runs every time. It makes the file anew only along with the environment.
.venv/pyvenv.cfg: venv
	@scripts/prepare_venv.sh $(if $(PYTHON),"$(PYTHON)")

PACKAGING := package.xml setup.py pyproject.toml requirements-ros.txt .venv/pyvenv.cfg

.venv/.run: $(PACKAGING)
	$(BIN)/pip install --quiet --use-pep517 $(RUN_PACKAGES)
	@touch $@

# No wheel has control_msgs, which `sim` and `send` need.
.venv/.control_msgs: $(PACKAGING) test/support/interfaces.py
	$(BIN)/pip install --quiet --use-pep517 -e '.[standalone,wheel-tests]'
	$(BIN)/python test/support/interfaces.py --install control
	@touch $@ .venv/.run

.venv/.test: $(PACKAGING)
	$(BIN)/pip install --quiet --use-pep517 --no-compile $(TEST_PACKAGES)
	@touch $@ .venv/.run

.venv/humble/.test: $(PACKAGING) scripts/prepare_humble_venv.sh
	scripts/prepare_humble_venv.sh .venv/humble
	@touch $@
