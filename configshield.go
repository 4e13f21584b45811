// Package configshield is an edge proxy and CDN origin shield for per-team
// JSON configuration. Importing it adds its modules to Caddy:
//
//	xcaddy build --with github.com/configshield/configshield
//
// The cache by itself is package hypercache.
package configshield

import _ "github.com/configshield/configshield/caddymodule" // registers the modules
