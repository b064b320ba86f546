#!/bin/sh
# Makes an environment like a Humble PC's after the manual's pip step, without ROS itself.
# Usage: prepare_humble_venv.sh FOLDER. It needs python3.10 on the PATH.
set -eu

folder=$1
python3.10 -m venv --clear "$folder"

# Ubuntu 22.04's versions.
"$folder/bin/pip" install --quiet pip==22.0.2
"$folder/bin/pip" install --quiet \
    numpy==1.21.5 scipy==1.8.0 matplotlib==3.5.1 transforms3d==0.3.1

"$folder/bin/pip" install --quiet -r requirements-ros.txt
# Other nodes need this, through tf_transformations, and it fails with numpy 1.24 or newer.
"$folder/bin/python" -W ignore -c 'import transforms3d'

# The tests then run on Ubuntu's numpy series, which is the oldest that a lab can have.
"$folder/bin/pip" install --quiet numpy==1.21.6 pytest hypothesis -e '.[mujoco]'
test -x "$folder/bin/prb-net"
