package caddymodule

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/caddyserver/caddy/v2"

	"github.com/configshield/configshield/caddymodule/internal/guards"
	"github.com/configshield/configshield/internal/doctor"
	"github.com/configshield/configshield/remoteconfig"
)

// This file applies to a config what package guards finds in its sites.
//
// Caddy has no hook that runs once the sites are provisioned and can still fail
// `caddy validate`. So the sites are checked twice: when our first handler is provisioned,
// to refuse the config, and when it starts, to give each handler its verdict.

// refuseLeaks is the first of those checks. Later calls do nothing.
func (a *App) refuseLeaks(ctx caddy.Context) error {
	if a.checker != nil {
		return nil
	}
	a.checker = guards.NewChecker(a.httpApp())
	verdicts, err := a.checker.Check(ctx)
	if err != nil {
		return err
	}
	return a.checkDirectPorts(verdicts)
}

// judgeHandlers is the second.
func (a *App) judgeHandlers() error {
	if a.checker == nil {
		return nil
	}
	found, err := a.checker.Check(a.ctx)
	if err != nil {
		return err
	}
	byHandler := map[guards.Handler]guards.Verdict{}
	for _, v := range found {
		byHandler[v.Handler] = v
	}
	var verdicts []guards.Verdict
	for _, h := range a.handlers {
		v, ok := byHandler[h.module]
		if !ok {
			v = guards.Verdict{Handler: h.module, Site: "a site", KeyIsPersonal: true}
			if !h.ttls.Public {
				v.Private = "it is inside another plug-in's handler, which may look at the caller"
				v.Guarded = v.Private
			}
		}
		h.setVerdict(v)
		verdicts = append(verdicts, v)
	}
	return a.checkDirectPorts(verdicts)
}

// checkDirectPorts refuses a port that would give anybody the configs that a site guards.
func (a *App) checkDirectPorts(verdicts []guards.Verdict) error {
	for _, v := range verdicts {
		h, ok := v.Handler.(*RemoteConfig)
		if !ok || v.Guarded == "" && !h.Private {
			continue
		}
		for _, port := range a.direct {
			if port.shield == shieldName(h.Shield) && !port.ttls.Public {
				return fmt.Errorf("on %s, remote_config is guarded: %s. But direct %s skips the site, and would serve the same configs to anybody.\n\n"+
					"Remove direct. Or, if the configs are meant for everybody who can reach that port, add public to its block:\n\n\tdirect %[3]s {\n\t\tpublic\n\t}",
					v.Site, cmp.Or(v.Guarded, "it is marked private"), port.written)
			}
		}
	}
	return nil
}

// cacheableHandlers returns those of a shield whose replies are public unless something forbids it.
func (a *App) cacheableHandlers(in *instance) []*documentHandler {
	return slices.DeleteFunc(slices.Clone(a.handlers), func(h *documentHandler) bool { return h.in != in || h.kinds == nil })
}

func (a *App) directSites(in *instance) []*directSite {
	return slices.DeleteFunc(slices.Clone(a.direct), func(port *directSite) bool { return port.shield != in.name })
}

// logPrivateHandlers tells the operator of each, since nothing else shows why the CDN passes
// every request on.
func (a *App) logPrivateHandlers() {
	for _, h := range a.handlers {
		if h.kinds != nil && h.verdict.Private != "" && !h.ttls.Private {
			a.ctx.Slogger().Info("replies are private, so no CDN keeps them",
				"shield", h.in.name, "handler", h.module.Describe().Directive, "site", h.verdict.Site, "reason", h.verdict.Private)
		}
	}
}

// sharedReplies returns a fingerprint of what a CDN may keep of a shield's replies under
// this config, or "" if it may keep none.
func (a *App) sharedReplies(in *instance) string {
	var shared []string
	for _, h := range a.cacheableHandlers(in) {
		for _, url := range h.verdict.Shared {
			if !h.private {
				shared = append(shared, fmt.Sprint(url, h.ttls))
			}
		}
	}
	for _, port := range a.directSites(in) {
		shared = append(shared, fmt.Sprint("direct", port.ttls))
	}
	if shared == nil {
		return ""
	}
	slices.Sort(shared)
	return fingerprint(append(slices.Compact(shared), in.settings.sourceID(), in.settings.Purge.Cloudflare.Zone))
}

// cdnFindings says why a CDN keeps nothing, where the operator would expect it to.
func (a *App) cdnFindings(in *instance) (findings []doctor.Finding) {
	handlers, ports := a.cacheableHandlers(in), a.directSites(in)
	if in.outbox != nil && len(handlers) > 0 && a.sharedReplies(in) == "" {
		findings = append(findings, handlers[0].whyNothingIsKept())
	}
	for _, kind := range in.store.Collections() {
		followsSource := slices.ContainsFunc(handlers, func(h *documentHandler) bool {
			return slices.Contains(h.kinds, kind.Name()) && !h.private && !h.ttls.Public
		}) || kind.Name() == remoteconfig.Document && slices.ContainsFunc(ports, func(port *directSite) bool { return !port.ttls.Public })
		if !followsSource {
			continue
		}
		if key, found := kind.FindPrivate(); found {
			findings = append(findings, doctor.Finding{
				Status: doctor.Warning,
				Detail: fmt.Sprintf("the origin sends Cache-Control: private or no-store with %s/%s, so its replies are private and a CDN keeps none of them", kind.Name(), key),
				Remedy: "If these documents are meant for everybody, stop the origin sending that, or add the line `public` to the handler's block.",
			})
		}
	}
	return findings
}

func (h *documentHandler) whyNothingIsKept() doctor.Finding {
	directive := h.module.Describe().Directive
	reason, remedy := h.verdict.Private, fmt.Sprintf("If everybody may read these documents, as when the rule only admits the CDN, add the line `public` to the block of %s.", directive)
	switch {
	case h.ttls.Private:
		reason, remedy = "it is marked private", "Remove `private`, or the purge block."
	case h.key != nil && h.verdict.KeyIsPersonal:
		reason, remedy = "its key does not come from the URL", "Take the key from the URL, or remove the purge block."
	case h.verdict.Guarded == "":
		reason, remedy = cmp.Or(reason, "the site's Cache-Control header forbids it"), "Keep that header off these paths, or remove the purge block."
	}
	return doctor.Finding{
		Status: doctor.Warning, Remedy: remedy,
		Detail: fmt.Sprintf("the shield purges Cloudflare, but Cloudflare can keep nothing: every reply is private. For %s on %s, that is because %s", directive, h.verdict.Site, reason),
	}
}
