package caddymodule

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"

	"github.com/configshield/configshield/internal/changelog"
	"github.com/configshield/configshield/internal/nodes"
)

// ownSettings may rightly differ between the nodes of a fleet. Nodes that see
// each other share one Redis, whichever way each of them reaches it.
var ownSettings = []string{
	"state_dir", "from_env", "redis.url", "redis.ca_file", "redis.cluster",
	"redis.sentinel_master", "redis.sentinels", "redis.sentinel_username", "redis.sentinel_password",
}

func (in *instance) buildFleet() error {
	marks, err := settingMarks(in.settings)
	if err != nil {
		return err
	}
	name := nodes.Name(in.settings.StateDir)
	in.nodes = nodes.New(nodes.Options{Name: name, Source: in.settings.sourceID(), Settings: marks, Redis: in.redis, Prefix: in.redisPrefix()})
	in.changelog = changelog.New(changelog.Options{Node: name, StateDir: in.stateDir(), Redis: in.redis, Prefix: in.redisPrefix(), Logger: in.log})
	return nil
}

// settingMarks goes by values, so that 60s is no different from 1m.
func settingMarks(settings *Shield) (map[string]string, error) {
	plain, err := rewritten(settings, func(text setting) error {
		if text.String() != "" {
			text.SetString(plainValue(text.Value))
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for name, d := range plain.Documents {
		plain.Documents[name] = cmp.Or(d, &Document{})
	}
	for name, digest := range settings.schemaDigests() {
		plain.Documents[name].Schema = digest // the file's content, wherever it is
	}
	data, err := json.Marshal(plain)
	return nodes.Digest(data, ownSettings...), err
}

func plainValue(text reflect.Value) string {
	switch v := text.Interface().(type) {
	case Duration:
		return v.value().String()
	case Interval:
		return v.value().String()
	case Size:
		return fmt.Sprint(v.value())
	case Share:
		return fmt.Sprint(v.value())
	}
	return text.String()
}
