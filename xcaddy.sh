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

# Without a version, Go would ask the module proxy for the latest, and some
# proxies answer 403 for a module that they do not have.
exec "$root/.tools/bin/xcaddy" build "$caddy_version" --with "$module@v0.0.0=$root" --output "$root/caddy" "$@"
