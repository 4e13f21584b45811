#!/usr/bin/env bash
# Measures Configshield beside nginx and Varnish; docs/benchmarks.md has the method.
#
#   ./bench/run.sh          # all but the long suites, in under 15 minutes
#   ./bench/run.sh -write   # the same, into docs/benchmarks.md and its data file
#   ./bench/run.sh -rows TLS -servers direct,nginx hot   # a part; -h lists the flags and suites
#
# On Debian and Ubuntu, missing programs are installed with apt, and none is left
# running as a service. Elsewhere the script says what to install.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
PATH=$PATH:/usr/sbin

fail() {
	echo "run.sh: $*" >&2
	exit 1
}

have() { command -v "$1" >/dev/null; }

[[ $(uname) == Linux ]] || fail "the benchmark needs Linux"
have go || fail "Go is missing: install it from https://go.dev/dl/"

missing=()
for need in nginx:nginx varnishd:varnish hitch:hitch redis-server:redis-server taskset:util-linux; do
	have "${need%:*}" || missing+=("${need#*:}")
done
scripts/install-packages "${missing[@]}" >&2

go build -o .tools/bench/ ./bench ./bench/caddy
exec .tools/bench/bench "$@"
