#!/usr/bin/env bash
# The tests on the lower bounds of the dependencies, and on their newest releases.
#
#     scripts/maintenance/test_versions.sh oldest [PYTHON] [pytest arguments]     PYTHON defaults to 3.11
#     scripts/maintenance/test_versions.sh newest [PYTHON] [pytest arguments]     and here to the newest on this machine
#
# A deprecation warning that our code causes fails its test: see filterwarnings in pyproject.toml.
set -euo pipefail
cd "$(dirname "$0")/../.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

newest_python() {
    for python in $(compgen -c python3. | grep -E '^python3\.[0-9]+$') "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python; do
        "$python" -c 'import sys; print(sys.hexversion, sys.executable)' 2> /dev/null || true
    done | sort -n | tail -n 1 | cut -d ' ' -f 2-
}

case ${1:-} in
    oldest) resolution=lowest-direct python=${2:-3.11} ;;
    newest) resolution=highest python=${2:-$(newest_python)} ;;
    *) sed -n '2,5s/^# \{0,1\}//p' "$0" >&2; exit 2 ;;
esac

python3 -m venv "$work/tools"
"$work/tools/bin/pip" install -q uv
export VIRTUAL_ENV=$work/environment
"$work/tools/bin/uv" venv -q --python "$python" "$VIRTUAL_ENV"
"$work/tools/bin/uv" pip install -q --compile-bytecode --resolution "$resolution" -e ".[test]"
"$VIRTUAL_ENV/bin/python" --version
"$work/tools/bin/uv" pip list -q | grep -E '^(jax|jaxlib|chex|flax|optax|numpy|scipy|psutil|tqdm|matplotlib|optuna) '
"$VIRTUAL_ENV/bin/pytest" -q -n auto "${@:3}"
