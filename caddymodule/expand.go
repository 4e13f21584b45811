package caddymodule

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/caddyserver/caddy/v2"
)

// expanded returns a copy of config with its placeholders replaced and its
// values checked. The original keeps its placeholders, and so no secret.
func expanded[T any](config *T) (*T, error) {
	repl := caddy.NewReplacer()
	return rewritten(config, func(text setting) error {
		written := text.String()
		if text.SetString(repl.ReplaceKnown(written, "")); text.required && text.String() == "" && written != "" {
			return errors.New(cmp.Or(emptyPlaceholders(written), "it is empty"))
		}
		if value, ok := text.Interface().(checker); ok {
			return value.check()
		}
		return nil
	})
}

// redactedJSON returns the settings in a form that is fit to show.
func redactedJSON(settings *Shield) (json.RawMessage, error) {
	shown, err := rewritten(settings, func(text setting) error {
		switch value := text.Interface().(type) {
		case URL:
			text.SetString(value.redacted())
		default:
			if _, secret := value.(Secret); (secret || text.foreign) && text.String() != "" {
				text.SetString(hidden)
			}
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
func rewritten[T any](config *T, edit func(text setting) error) (*T, error) {
	data, err := json.Marshal(config)
	if err != nil {
		return nil, err
	}
	clone := new(T)
	if err := json.Unmarshal(data, clone); err != nil {
		return nil, err
	}
	return clone, eachText(setting{Value: reflect.ValueOf(clone)}, edit)
}

// A setting is one value in a config.
type setting struct {
	reflect.Value
	// path leads to it, as in "redis: url".
	path string
	// required is set for a field that JSON may not leave out.
	required bool
	// foreign is set inside a module that is not ours, where any text may be a secret.
	foreign bool
}

func (s setting) inner(name string, value reflect.Value) setting {
	return setting{Value: value, path: strings.TrimPrefix(s.path+": "+name, ": "), foreign: s.foreign}
}

// field is false for one that JSON does not hold.
func (s setting) field(field reflect.StructField, value reflect.Value) (setting, bool) {
	if field.Type == reflect.TypeFor[SourceModule]() && field.IsExported() && !value.IsNil() {
		module := s.inner(caddy.GetModuleName(value.Interface()), value)
		module.foreign = true
		return module, true
	}
	inner := s.inner(jsonName(field), value)
	inner.required = !strings.HasSuffix(field.Tag.Get("json"), ",omitempty")
	embedded := field.Anonymous && value.Kind() == reflect.Struct
	return inner, (field.IsExported() || embedded) && field.Tag.Get("json") != "-"
}

func eachText(s setting, edit func(setting) error) error {
	switch s.Kind() {
	case reflect.String:
		if err := edit(s); err != nil {
			return fmt.Errorf("%s: %w", s.path, err)
		}
	case reflect.Pointer:
		return eachText(setting{Value: s.Elem(), path: s.path, foreign: s.foreign}, edit)
	case reflect.Interface:
		if s.IsNil() {
			return nil
		}
		settable := reflect.New(s.Elem().Type()).Elem()
		settable.Set(s.Elem())
		defer s.Set(settable)
		return eachText(setting{Value: settable, path: s.path, foreign: s.foreign}, edit)
	case reflect.Slice, reflect.Array:
		for i := range s.Len() {
			if err := eachText(setting{Value: s.Index(i), path: s.path, foreign: s.foreign}, edit); err != nil {
				return err
			}
		}
	case reflect.Map:
		for key, value := range s.Seq2() {
			settable := reflect.New(value.Type()).Elem()
			settable.Set(value)
			if err := eachText(s.inner(key.String(), settable), edit); err != nil {
				return err
			}
			s.SetMapIndex(key, settable)
		}
	case reflect.Struct:
		for field, value := range s.Fields() {
			inner, ok := s.field(field, value)
			if !ok {
				continue
			}
			if err := eachText(inner, edit); err != nil {
				return err
			}
		}
	}
	return nil
}

func jsonName(field reflect.StructField) string {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	return name
}
