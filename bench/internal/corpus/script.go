package corpus

import (
	"bytes"
	"fmt"
)

// Site is where the browsers are. Every team lets it record.
const Site = "https://shop.example"

// siteApp returns code in ASCII, which Go quotes as JSON does.
func (t Team) siteApp() string {
	w := writer{t.random()}
	id := w.uuid()
	return fmt.Sprintf("{id: '%s', init: function(config) { window['__$$ph_site_app_%s'] = config.posthog; "+
		"const banner = document.createElement('div'); banner.className = '%s'; banner.textContent = '%s.'; "+
		"document.body.append(banner); config.callback(true); return {} }}", id, id, w.pick(features...), w.phrase(4, 12))
}

func (t Team) withPrivateMembers(revision int) []byte {
	const recording, apps = `"sessionRecording":{`, `"siteApps":[],`
	config := bytes.Replace(t.public(revision), []byte(recording),
		fmt.Appendf(nil, `%s"domains":[%q,"https://*.team%d.example"],`, recording, Site, t.ID), 1)
	return bytes.Replace(config, []byte(apps), fmt.Appendf(nil, `%s"siteAppsJS":[%q],`, apps, t.siteApp()), 1)
}

// script returns the config.js of a site that may record.
func (t Team) script(revision int) []byte {
	return fmt.Appendf(nil, `(function() {
  window._POSTHOG_REMOTE_CONFIG = window._POSTHOG_REMOTE_CONFIG || {};
  window._POSTHOG_REMOTE_CONFIG['%s'] = {
    config: %s,
    siteApps: [%s
]
  }
})();
`, t.Token(), bytes.Replace(t.public(revision), []byte(`"siteApps":[],`), nil, 1), t.siteApp())
}
