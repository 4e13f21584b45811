#!/usr/bin/env bash
# Runs every test with the race detector, after installing what the tests start.
# Arguments go to `go test`; packages are relative to the top of the checkout:
#
#   ./test.sh
#   ./test.sh -run Redis ./hypercache/...
#
# On Debian and Ubuntu, missing programs are installed with apt, and none is left
# running as a service. Elsewhere the script says what to install.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")"
tools=$PWD/.tools
PATH=$tools/bin:$PATH

fail() {
	echo "test.sh: $*" >&2
	exit 1
}

have() { command -v "$1" >/dev/null; }

# Prints the Debian package of each missing program.
missing_packages() {
	have cc || echo gcc libc6-dev # for the race detector
	have curl || echo curl
	have git || echo git
	have redis-server || echo redis-server
	have redis-sentinel || echo redis-sentinel
	have initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null || echo postgresql
	have pgbouncer || have /usr/sbin/pgbouncer || echo pgbouncer
	have chromium || echo chromium
	have prometheus || echo prometheus
	have node || echo nodejs
	have npm || echo npm
}

# Any Chromium-based browser will do under that name.
adopt_browser() {
	local browser
	for browser in chromium-browser google-chrome '/Applications/Google Chrome.app/Contents/MacOS/Google Chrome'; do
		if ! have chromium && "$browser" --version &>/dev/null; then
			printf '#!/bin/sh\nexec "%s" "$@"\n' "$(command -v "$browser")" >"$tools/bin/chromium"
			chmod +x "$tools/bin/chromium"
		fi
	done
}

# The SDKs need Node.js 20, and Debian 12 and Ubuntu 24.04 have 18.
update_node() {
	(($(node -p 'parseInt(process.versions.node)') < 20)) || return 0
	local package
	package=node-$(node -p 'process.platform + "-" + process.arch')
	npm install --prefix "$tools/node" --no-save --no-audit --no-fund "$package@22.22.0" ||
		fail "install Node.js 20 or later"
	ln -sf "../node/node_modules/$package/bin/node" "$tools/bin/node"
	hash -r
}

set_up() {
	mkdir -p "$tools/bin"
	adopt_browser
	# shellcheck disable=SC2046 # each word is a package
	scripts/install-packages $(missing_packages)
	adopt_browser
	chromium --version &>/dev/null ||
		fail "Chromium does not start. Ubuntu's is a snap, which cannot run in a container: install Google Chrome instead."
	update_node

	scripts/install-tool versitygw
	scripts/install-tool xcaddy

	local installed=e2e/sdk/node_modules/.installed-lock.json
	if ! cmp -s e2e/sdk/package-lock.json "$installed"; then
		(cd e2e/sdk && npm ci --no-audit --no-fund)
		cp e2e/sdk/package-lock.json "$installed"
	fi
}

have go || fail "Go is missing: install it from https://go.dev/dl/"

short=false everything=./...
for arg; do
	case $arg in
	-short | --short) short=true ;;
	. | ./* | github.com/*) everything= ;;
	esac
done
$short || set_up

# The limit is for each package, and allows for building Caddy on two cores. Go's
# cache of results is off, since it cannot see what a test's child processes read.
exec go test -race -count=1 -timeout 45m $everything "$@"
