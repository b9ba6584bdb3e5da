#!/usr/bin/env bash
# Installs Garage and Tahoe-LAFS into tools/.peers, for `cargo bench --bench figures -- peers`.
# It needs micromamba, Python 3 with its venv module and its headers, and a C compiler.
set -euo pipefail
peers=$(cd "$(dirname "$0")" && pwd)/.peers

if ! command -v micromamba >/dev/null; then
  echo "Garage is installed with micromamba, which is missing; install that, or put garage on PATH." >&2
  exit 1
fi
micromamba create -q -y -p "$peers/garage" -c conda-forge garage=2.2
python3 -m venv "$peers/tahoe"
"$peers/tahoe/bin/pip" install --quiet --disable-pip-version-check tahoe-lafs==1.20.0

"$peers/garage/bin/garage" --version
"$peers/tahoe/bin/tahoe" --version
