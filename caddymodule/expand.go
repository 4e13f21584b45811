package caddymodule

import (
	"encoding/json"
	"fmt"
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

// expanded returns a copy of config with its placeholders replaced and its
// values checked. The original keeps its placeholders, and so no secret.
func expanded[T any](config *T) (*T, error) {
	repl := caddy.NewReplacer()
	return rewritten(config, func(text reflect.Value) error {
		text.SetString(repl.ReplaceKnown(text.String(), ""))
		if value, ok := text.Interface().(checker); ok {
			return value.check()
		}
		return nil
	})
}

// redactedJSON returns the settings in a form that is fit to show.
func redactedJSON(settings *Shield) (json.RawMessage, error) {
	shown, err := rewritten(settings, func(text reflect.Value) error {
		switch value := text.Interface().(type) {
		case Secret:
			if value != "" {
				text.SetString(hidden)
			}
		case URL:
			text.SetString(value.redacted())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return json.Marshal(shown)
}

// rewritten returns a deep copy of config in which edit has seen every text.
// Going by type means that no field, present or future, can be forgotten.
func rewritten[T any](config *T, edit func(text reflect.Value) error) (*T, error) {
	data, err := json.Marshal(config)
	if err != nil {
		return nil, err
	}
	clone := new(T)
	if err := json.Unmarshal(data, clone); err != nil {
		return nil, err
	}
	return clone, eachText(reflect.ValueOf(clone), edit)
}

func eachText(v reflect.Value, edit func(reflect.Value) error) error {
	switch v.Kind() {
	case reflect.String:
		return edit(v)
	case reflect.Pointer:
		return eachText(v.Elem(), edit)
	case reflect.Slice:
		for i := range v.Len() {
			if err := eachText(v.Index(i), edit); err != nil {
				return err
			}
		}
	case reflect.Map:
		for key, value := range v.Seq2() {
			settable := reflect.New(value.Type()).Elem()
			settable.Set(value)
			if err := eachText(settable, edit); err != nil {
				return fmt.Errorf("%s: %w", key, err)
			}
			v.SetMapIndex(key, settable)
		}
	case reflect.Struct:
		for field, value := range v.Fields() {
			if !field.IsExported() {
				continue
			}
			if err := eachText(value, edit); err != nil {
				return fmt.Errorf("%s: %w", jsonName(field), err)
			}
		}
	}
	return nil
}

func jsonName(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	return name
}
