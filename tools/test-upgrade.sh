#!/usr/bin/env bash
# tools/test-upgrade.sh [COMMIT] builds a released floe from the history, and upgrades a running testnet of it to this one.
set -euo pipefail
cd "$(dirname "$0")/.."
commit=${1:-87b8994}

folder=$PWD/target/released-$commit
mkdir -p "$folder"
git archive "$commit" | tar -x -C "$folder"
# The test moves little data, so only the hash that seals sectors is worth optimising.
(cd "$folder" && CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_TARGET_DIR=target \
  cargo build --locked --bin floe --config profile.dev.package.sha2.opt-level=3)
FLOE_RELEASED=$folder/target/debug/floe cargo test --workspace --test e2e -- --ignored --nocapture rolling::
