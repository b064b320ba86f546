name: CI

on: [push, pull_request]

jobs:
  # Each Ubuntu's own Python and pip, as a new user has them: 3.10 and 3.12.
  wheels:
    runs-on: ${{ matrix.system }}
    strategy:
      fail-fast: false
      matrix:
        system: [ubuntu-22.04, ubuntu-24.04]
    steps:
      - uses: actions/checkout@v4
      - run: sudo apt-get update && sudo apt-get install -y python3-dev python3-venv
      - run: make demo PYTHON=/usr/bin/python3
      - run: make test
      - run: make rehearse
      # Only 22.04 has Humble's Python.
      - run: make lint test-more
        if: matrix.system == 'ubuntu-22.04'

  # The steps of docs/setup.md.
  ros:
    runs-on: ubuntu-24.04
    container: ros:${{ matrix.distribution }}
    strategy:
      fail-fast: false
      matrix:
        distribution: [humble, jazzy, kilted, lyrical]
    # The manual does not promise Lyrical until this job has passed on it.
    continue-on-error: ${{ matrix.distribution == 'lyrical' }}
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/prb_net_ros
      - name: Install
        run: |
          apt-get update && apt-get install -y python3-venv && rosdep update
          rosdep install -y --from-paths src --ignore-src --skip-keys rviz2
          python3 -m venv --system-site-packages .venv
          .venv/bin/pip install -r src/prb_net_ros/requirements-ros.txt mujoco
      - name: Build and test
        run: |
          source /opt/ros/${{ matrix.distribution }}/setup.bash
          .venv/bin/python -m colcon build
          .venv/bin/python -m colcon test --event-handlers console_direct+ --return-code-on-test-failure
