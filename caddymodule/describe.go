package caddymodule

import (
	"net/http"
	"strings"

	"github.com/configshield/configshield/caddymodule/internal/guards"
	"github.com/configshield/configshield/flagdefs"
	"github.com/configshield/configshield/internal/flagfallback"
	"github.com/configshield/configshield/internal/routes"
	"github.com/configshield/configshield/internal/sdk"
	"github.com/configshield/configshield/internal/sdkassets"
	"github.com/configshield/configshield/internal/wire"
	"github.com/configshield/configshield/remoteconfig"
)

// Each handler tells package guards which requests it answers.

var onlyGet = []string{http.MethodGet}

// documentName is for [guards.Description.Answers]. It is empty if key is.
func documentName(shield, kind, key string) string {
	if key == "" {
		return ""
	}
	return shieldName(shield) + " " + kind + " " + key
}

// withSlashes adds to each path its twin with a trailing slash.
func withSlashes(paths ...string) (both []string) {
	for _, path := range paths {
		both = append(both, path, path+"/")
	}
	return both
}

// Describe implements [guards.Handler].
func (h *RemoteConfig) Describe() guards.Description {
	return guards.Description{
		Directive: "remote_config", Arguments: []string{h.Shield}, Block: writtenLines(h), Patterns: []string{"/remote_config/*", "/array/*"},
		Public: h.Public, MayPass: h.PassThru, Methods: onlyGet,
		Paths: func(token string) []string {
			return withSlashes(append(routes.Cacheable(token), "/remote_config/"+token+"/events")...)
		},
		Answers: func(r *http.Request) string {
			return documentName(h.Shield, remoteconfig.Document, remoteconfig.TokenOf(r.URL))
		},
	}
}

// Describe implements [guards.Handler].
func (h *ShieldDocument) Describe() guards.Description {
	return guards.Description{
		Directive: "shield_document", Arguments: []string{h.Document, h.Shield}, Block: writtenLines(h),
		Public: h.Public, MayPass: h.PassThru, Methods: onlyGet, Key: h.Key,
		Paths: func(key string) []string {
			if h.Key != "" {
				return withSlashes("/"+key, "/"+key+".json", "/"+key+"/x", "/"+key+".json/x")
			}
			return withSlashes("/"+key, "/"+key+".json", "/x/"+key)
		},
		Answers: func(r *http.Request) string {
			if h.Key != "" {
				return documentName(h.Shield, h.Document, remoteconfig.KeyNamed(h.keyOf(r)))
			}
			return documentName(h.Shield, h.Document, remoteconfig.KeyOf(r.URL))
		},
	}
}

// Describe implements [guards.Handler].
func (h *SDKAssets) Describe() guards.Description {
	var lists []string
	for _, list := range sdk.Lists {
		lists = append(lists, withSlashes("/api/"+list)...)
	}
	return guards.Description{
		Directive: "sdk_assets", Arguments: []string{h.Shield}, Block: writtenLines(h), Patterns: append([]string{"/static/*"}, lists...),
		Public: h.Public, MayPass: true, Methods: onlyGet,
		Paths: func(name string) []string {
			return append([]string{"/static/" + name + ".js", "/static/" + name}, lists...)
		},
		Answers: func(r *http.Request) string {
			return documentName(h.Shield, sdkassets.Document(r), sdkassets.Name(r))
		},
	}
}

// Describe implements [guards.Handler].
func (h *FlagDefinitions) Describe() guards.Description {
	paths := withSlashes(flagdefs.Paths...)
	return guards.Description{
		Directive: "flag_definitions", Arguments: []string{h.Shield}, Patterns: paths,
		Public: h.Public, ReadsAuthorization: true, Methods: onlyGet,
		Paths: func(string) []string { return paths },
		Answers: func(r *http.Request) string {
			if !flagdefs.Handles(r) {
				return ""
			}
			return documentName(h.Shield, "flags", "definitions")
		},
	}
}

// Describe implements [guards.Handler]. While PostHog fails, the handler answers without
// calling the next one, so a rule after it is too late.
func (h *FlagFallback) Describe() guards.Description {
	block, paths := writtenLines(h), withSlashes("/flags")
	for _, key := range h.SecretKeys {
		block = append(block, "secret_key <token> "+key.Key.shown())
	}
	return guards.Description{
		Directive: "flag_fallback", Arguments: []string{h.Shield}, Block: block, Patterns: paths,
		Public: h.Public, MayPass: true, Methods: []string{http.MethodPost},
		Paths: func(string) []string { return paths },
		Answers: func(r *http.Request) string {
			if !flagfallback.Handles(r) {
				return ""
			}
			return documentName(h.Shield, "flags", "values")
		},
	}
}

// Describe implements [guards.Handler].
func (h *ShieldAPI) Describe() guards.Description {
	root := wire.Prefix + shieldName(h.Shield) + "/"
	allowed, _ := allowedRanges(h.Allow) // Provision reports a mistake
	return guards.Description{
		Directive: "shield_api", Arguments: []string{h.Shield}, Block: writtenLines(h), Patterns: []string{root + "*"},
		Public: h.Public, ReadsAuthorization: true, Allow: allowed,
		Methods: []string{http.MethodGet, http.MethodPut, http.MethodPost, http.MethodDelete},
		Paths:   func(key string) []string { return withSlashes(root+key, root+"documents/remote_config/"+key) },
		Answers: func(r *http.Request) string {
			route, ok := strings.CutPrefix(r.URL.Path, root)
			if !ok {
				return ""
			}
			return documentName(h.Shield, r.Method, "/"+strings.TrimSuffix(route, "/"))
		},
	}
}

// Describe implements [guards.Handler].
func (h *TeamAuth) Describe() guards.Description {
	return guards.Description{Directive: "team_auth", Arguments: []string{h.Shield}, Block: writtenLines(h), Methods: onlyGet}
}
