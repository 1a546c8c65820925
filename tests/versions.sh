#!/usr/bin/env bash
# Run at both ends of what pyproject.toml declares: its oldest dependencies, and Python 3.13.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset "${!MLFLOW_@}"
unset PYTHONDONTWRITEBYTECODE # uv compiles nothing, so every process would do it over again
uv="$checkout/.venv/bin/uv"
export UV_PYTHON_DOWNLOADS=never

install() { # the Python, a name for the environment, then what to install
    "$uv" venv --quiet --python "$1" "$2"
    python="$scratch/$2/bin/python"
    "$uv" pip install --quiet --python "$python" "${@:3}"
}
sweep() { # SQLAlchemy reads a blank in a path in one way up to 2.0, and in another after it
    mkdir "My Project"
    cd "My Project"
    "$python" -m spridge_exp prior=diagonal,matern,car fitter=em,cv n=40 data.grid=5 replicates=2 \
        hydra.sweep.dir=sweep -m
    test "$(wc -l <sweep/results.csv)" -eq 13
    test -s sweep/figures/nrmse.png
    test -s mlruns/mlflow.db
    cd ..
    rm -r "My Project"
    test ! -e "My%20Project"
}
find_python() { # PATH may hold a version manager's shim that does not run
    python3.13 -c "import sys; print(sys.executable)" 2>/dev/null && return
    command -v micromamba >/dev/null &&
        micromamba create --quiet --yes --prefix "$scratch/conda" \
            --override-channels --channel conda-forge python=3.13 >&2 &&
        echo "$scratch/conda/bin/python"
}

echo "With the oldest declared versions"
install "$checkout/.venv/bin/python" oldest --resolution lowest-direct \
    --editable "$checkout[grib,zarr,dask,slurm]"
sweep
"$python" -m spridge_exp data=wind data.synthetic_steps=600 data.synthetic_cells=30 data.cache=cache
# An old library can misread a file without failing, which only these tests would notice.
"$uv" pip install --quiet --python "$python" hypothesis pytest
(cd "$checkout" && "$python" -m pytest --quiet --disable-warnings \
    tests/readers tests/features/test_executors.py)

if newest="$(find_python)"; then
    echo "On Python 3.13"
    install "$newest" newest "$checkout"
    sweep
else
    echo "Skipped Python 3.13: it is not on PATH, and micromamba could not install it."
fi
