name: CI

on: [push, pull_request]

jobs:
  wheels:
    runs-on: ubuntu-24.04
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make test

  ros:
    runs-on: ubuntu-24.04
    container: ros:${{ matrix.distribution }}
    strategy:
      fail-fast: false
      matrix:
        distribution: [humble, jazzy, kilted]
    env:
      PIP_BREAK_SYSTEM_PACKAGES: "1"
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
        with:
          path: src/prb_net_ros
      - name: Install
        run: |
          apt-get update && apt-get install -y python3-pip && rosdep update
          rosdep install -y --from-paths src --ignore-src --skip-keys rviz2
          pip install -r src/prb_net_ros/requirements-ros.txt
      - name: Build and test
        run: |
          source /opt/ros/${{ matrix.distribution }}/setup.bash
          colcon build
          colcon test --event-handlers console_direct+ --return-code-on-test-failure
