# Sourced from the project's folder: make a Python environment, install hpcda in it, and enter it.
#   PYTHON       the interpreter to make it with (default: python3)
#   HPCDA_VENV   where it goes (default: .venv)
#   extras       what to install besides, such as [test]
venv=${HPCDA_VENV:-.venv}
python=${PYTHON:-python3}
if [ ! -x "$venv/bin/pip" ]; then
    "$python" -c 'import sys; sys.version_info >= (3, 11) or sys.exit("hpcda needs Python 3.11 or newer: name one in PYTHON.")'
    "$python" -m venv "$venv"
fi
PATH=$(cd "$venv/bin" && pwd):$PATH
echo "Installing hpcda in $venv ..." >&2
python -m pip install --quiet --disable-pip-version-check --editable ".${extras:-}"

# Let waiting ranks give up their core: this may be a laptop with fewer cores than ranks.
export MPIR_CVAR_ENABLE_HEAVY_YIELD=1
