// Command caddy is cmd/caddy plus the ceiling: a handler that does nothing but
// write fixed headers and bytes. No handler in Caddy can do less for a reply.
package main

import (
	"net/http"
	_ "time/tzdata"

	"github.com/caddyserver/caddy/v2"
	caddycmd "github.com/caddyserver/caddy/v2/cmd"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	_ "github.com/caddyserver/caddy/v2/modules/standard"

	_ "github.com/configshield/configshield"
)

func main() {
	caddy.RegisterModule(new(ceiling))
	caddycmd.Main()
}

type ceiling struct {
	Status  int         `json:"status_code"`
	Headers http.Header `json:"headers"`
	Body    []byte      `json:"body"`

	// fields is Headers in a form that is quicker to range over.
	fields []field
}

type field struct {
	name   string
	values []string
}

func (*ceiling) CaddyModule() caddy.ModuleInfo {
	return caddy.ModuleInfo{ID: "http.handlers.ceiling", New: func() caddy.Module { return new(ceiling) }}
}

func (c *ceiling) Provision(caddy.Context) error {
	for name, values := range c.Headers {
		c.fields = append(c.fields, field{name, values})
	}
	return nil
}

func (c *ceiling) ServeHTTP(w http.ResponseWriter, _ *http.Request, _ caddyhttp.Handler) error {
	h := w.Header()
	for _, f := range c.fields {
		h[f.name] = f.values
	}
	w.WriteHeader(c.Status)
	if len(c.Body) > 0 {
		_, _ = w.Write(c.Body) // fails only if the client has gone
	}
	return nil
}

var (
	_ caddy.Provisioner           = (*ceiling)(nil)
	_ caddyhttp.MiddlewareHandler = (*ceiling)(nil)
)
