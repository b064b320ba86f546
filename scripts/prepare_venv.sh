#!/bin/sh
# Leaves a working virtual environment in .venv, or says in one line what is missing.
# Usage: prepare_venv.sh [PYTHON]. Without PYTHON, any .venv that works is kept.
set -eu

wanted_python=${1:-}
python=${wanted_python:-python3}

# A sourced ROS 2 needs the system's packages, and must not be mixed with the ROS 2 wheels.
if [ -n "${ROS_DISTRO:-}" ]; then
    system_packages=true
    venv_flags=--system-site-packages
    supported='sys.version_info >= (3, 10)'
    supported_versions='3.10 or newer'
else
    system_packages=false
    venv_flags=
    supported='(3, 10) <= sys.version_info < (3, 13)'
    supported_versions='3.10 to 3.12'
fi

fail() {
    echo "$1" >&2
    exit 1
}

is_supported() {
    "$1" -c "import sys; sys.exit(not ($supported))" 2>/dev/null
}

installation_of() {
    "$1" -c 'import sys; print(sys.base_prefix, sys.version)' 2>/dev/null
}

venv_works() {
    [ -x .venv/bin/pip ] && .venv/bin/pip --version >/dev/null 2>&1
}

venv_suits() {
    is_supported .venv/bin/python || return 1
    grep -q "include-system-site-packages = $system_packages" .venv/pyvenv.cfg || return 1
    [ -n "$wanted_python" ] || return 0
    [ "$(installation_of .venv/bin/python)" = "$(installation_of "$wanted_python")" ]
}

if venv_works; then
    if venv_suits; then
        exit 0
    fi
    # Only this script puts that file there.
    if [ ! -e .venv/COLCON_IGNORE ]; then
        fail "Your own .venv is for another Python or ROS set-up; move it away and run make again."
    fi
fi

version=$("$python" --version 2>&1) || fail "$python does not run; install Python $supported_versions."
if ! is_supported "$python"; then
    fail "$python is $version, but $supported_versions is needed; name another with PYTHON=python3.12."
fi
if ! "$python" -c 'import ensurepip, venv' 2>/dev/null; then
    package=$("$python" -c 'import sys; print("python%d.%d-venv" % sys.version_info[:2])')
    fail "$python cannot make a virtual environment without python3-venv: sudo apt install $package"
fi

# In an active .venv, python3 is a link that is about to be removed.
python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
echo "Making .venv with $version"
"$python" -m venv --clear $venv_flags .venv
touch .venv/COLCON_IGNORE
