package routes

import "testing"

func TestTokenIsFoundInEveryPublicPathWhereverItIsMounted(t *testing.T) {
	for _, token := range []string{"phc_a", "array", "remote_config", "config"} {
		for _, path := range append(Cacheable(token), "/array/"+token+"/array.js") {
			for _, mounted := range []string{path, path + "/", "/ingest" + path} {
				if got := Token(mounted); got != token {
					t.Errorf("%s gives %q", mounted, got)
				}
			}
		}
	}
	for path, want := range map[string]string{
		"/remote_config/a/events": "a", "/array/a%2Fb/config": "a%2Fb",
		"": "", "/remote_config/": "", "/remote_config/a/b": "", "/array/a": "", "/static/array.js": "", "/myarray/a/config": "",
	} {
		if got := Token(path); got != want {
			t.Errorf("%q gives %q, want %q", path, got, want)
		}
	}
}
