#!/usr/bin/env bash
# Install RL Zoo, RLlib and TorchRL in an environment of their own, and test the example for each.
# They need about 3 GB, and RLlib pins an old gymnasium.
#
#     bash examples/heavy_clients.sh [FOLDER]
set -euo pipefail
venv=${1:-$(mktemp -d)}
[ -x "$venv/bin/python" ] || python3 -m venv "$venv"
python=$(cd "$venv" && pwd)/bin/python
cd "$(dirname "$0")/.."
"$python" -m pip install --quiet "torch==${TORCH_VERSION:-2.13.0}"
"$python" -m pip install --quiet --editable ".[train]" pytest "ray[rllib]" rl_zoo3 torchrl
"$python" -c "import ray.rllib, rl_zoo3, torchrl"  # or the tests would only be skipped
"$python" -m pytest -m slow -k "rl_zoo or rllib or torchrl" tests/examples
