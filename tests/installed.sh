#!/usr/bin/env bash
# Install as users do, into a new environment without the development extras, and sweep there.
set -euo pipefail
checkout="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset MLFLOW_TRACKING_URI

# `build` makes each wheel from its sdist.
for package in "$checkout" "$checkout"/plugins/*/; do
    "$checkout/.venv/bin/python" -m build --no-isolation --outdir dist "$package" >/dev/null
done
"$checkout/.venv/bin/python" -m venv environment
python="$scratch/environment/bin/python"

sweep() { # the number of fits that must come out, then the settings
    local fits=$1
    shift
    "$python" -m spridge_exp "$@" hydra.sweep.dir=sweep -m
    test "$(wc -l <sweep/results.csv)" -eq $((fits + 1))
    test -s sweep/figures/parameters.png
    rm -r sweep
}
plugins() {
    sweep 12 prior=anisotropic,decay fitter=em,oracle n=60 data.grid=5 replicates=3
    sweep 4 data=npz data.path=synthetic.npz prior=matern,car fitter=em,boosting
}

echo "From wheels"
"$python" -m pip install --quiet dist/*.whl
"$python" -c "import numpy as np
X = np.random.default_rng(0).normal(size=(80, 9))
np.savez('synthetic.npz', X=X, Y=X.sum(1) + np.sin(range(80)), coords=range(9), test=X[:, 0] > 0.8)"
sweep 300 prior=car n=50,200,800
plugins

echo "From a git URL, with editable plugins"
"$python" -m pip uninstall --quiet --yes spridge_exp spridge-{anisotropic,boosting,decay,npz}
"$python" -m pip install --quiet "git+file://$checkout"
"$python" -m pip install --quiet "--editable=$checkout"/plugins/spridge-{anisotropic,boosting,decay,npz}
sweep 300 prior=car n=50,200,800
plugins
