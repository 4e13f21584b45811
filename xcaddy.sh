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

# The binary reports this version as its release. Without any, Go would ask the
# module proxy for the latest, and some answer 403 for a module that they lack.
version=$(GOWORK=off GOOS='' GOARCH='' go -C "$root" run -buildvcs=true ./scripts/version) || true
[[ $version == v* ]] || version=v0.0.0

# The checkout also stands for any other version that a plug-in requires.
exec "$root/.tools/bin/xcaddy" build "$caddy_version" --replace "$module=$root" --with "$module@${version%+dirty}=$root" --output "$root/caddy" "$@"
