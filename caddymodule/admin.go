package caddymodule

import (
	"net/http"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/control"
)

func init() { caddy.RegisterModule(adminAPI{}) }

// adminAPI serves every shield's control API on Caddy's admin endpoint. It
// looks shields up for each request: Caddy replaces the admin endpoint before
// it loads the apps, and keeps the new one even if that load fails.
type adminAPI struct{}

// CaddyModule returns the Caddy module information.
func (adminAPI) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "admin.api." + appName, New: func() caddy.Module { return new(adminAPI) }}
}

// Routes implements [caddy.AdminRouter].
func (adminAPI) Routes() []caddy.AdminRoute {
	return []caddy.AdminRoute{{
		Pattern: "/" + appName + "/",
		Handler: caddy.AdminHandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
			var shields []*control.Handler
			for _, in := range active.all() {
				shields = append(shields, in.control)
			}
			control.Dispatch(w, r, shields...)
			return nil
		}),
	}}
}

var _ caddy.AdminRouter = adminAPI{}
