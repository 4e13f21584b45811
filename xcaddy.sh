#!/usr/bin/env bash
# Builds ./caddy in this checkout with xcaddy, from any working directory.
# Arguments go to `xcaddy build`, for example:
#
#   ./xcaddy.sh --with github.com/caddy-dns/cloudflare --output /tmp/caddy
set -euo pipefail
root=$(CDPATH='' cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

"$root/scripts/install-tool" xcaddy
module=$(GOWORK=off go -C "$root" list -m)
caddy_version=$(GOWORK=off go -C "$root" list -m -f '{{.Version}}' github.com/caddyserver/caddy/v2)

exec "$root/.tools/bin/xcaddy" build "$caddy_version" --with "$module=$root" --output "$root/caddy" "$@"
