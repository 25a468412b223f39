package yamlvalue

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A Field is a key with its value, for a strict reader whose errors name the
// line. Values are read as text, because YAML's own types would drop the leading
// zeros of a prefix such as 0012.
type Field struct {
	Key   string
	Line  int
	Value *yaml.Node
}

// A Key is a name that a mapping may have, with the reader of its value.
type Key struct {
	Name string
	Read func(Field) error
}

// Error puts the field's line and key before err.
func (f Field) Error(err error) error { return fmt.Errorf("line %d: %.60s: %w", f.Line, f.Key, err) }

// as returns the value if it is of a kind. It follows an alias.
func (f Field) as(kind yaml.Kind, problem string) (*yaml.Node, error) {
	value := f.Value
	if value.Kind == yaml.AliasNode {
		value = value.Alias
	}
	switch {
	case IsEmpty(value):
		return nil, f.Error(ErrEmpty)
	case value.Kind != kind:
		return nil, f.Error(errors.New(problem))
	}
	return value, nil
}

// EachKey reads each field of a mapping. A repeated key is an error.
func (f Field) EachKey(read func(Field) error) error {
	mapping, err := f.as(yaml.MappingNode, "it takes keys of its own, in the form key: value")
	if err != nil {
		return err
	}
	lines := map[string]int{}
	for pair := range slices.Chunk(mapping.Content, 2) {
		field := Field{pair[0].Value, pair[0].Line, pair[1]}
		if first, repeated := lines[field.Key]; repeated {
			return field.Error(fmt.Errorf("line %d has that key already", first))
		}
		lines[field.Key] = field.Line
		if err := read(field); err != nil {
			return err
		}
	}
	return nil
}

// ReadKeys reads a mapping that may have only the known keys.
func (f Field) ReadKeys(known []Key) error {
	return f.EachKey(func(field Field) error {
		var names []string
		for _, key := range known {
			if key.Name == field.Key {
				return key.Read(field)
			}
			names = append(names, key.Name)
		}
		return hint.With(fmt.Errorf("line %d: unknown key %.60q", field.Line, field.Key), "the keys here are %s", strings.Join(names, ", "))
	})
}

// EachItem reads each item of a list, as a field with the list's key.
func (f Field) EachItem(read func(Field) error) error {
	list, err := f.as(yaml.SequenceNode, "it takes a list, with a dash before each item")
	if err != nil {
		return err
	}
	for _, item := range list.Content {
		if err := read(Field{f.Key, item.Line, item}); err != nil {
			return err
		}
	}
	return nil
}

// One returns a reader that parses a single value into target.
func One[T any](target *T, parse func(string) (T, error)) func(Field) error {
	return func(f Field) error {
		value, err := f.as(yaml.ScalarNode, "it takes a single value")
		if err != nil {
			return err
		}
		*target, err = parse(strings.TrimSpace(value.Value))
		if err != nil {
			return f.Error(err)
		}
		return nil
	}
}

// Set returns a reader that parses a list, or a single value, into target. The
// result is sorted and has no repeats. An empty list is an error, since it could
// mean either "none" or "any".
func Set[T fmt.Stringer](target *[]T, parse func(string) (T, error)) func(Field) error {
	add := func(f Field) error {
		var item T
		err := One(&item, parse)(f)
		*target = append(*target, item)
		return err
	}
	return func(f Field) error {
		list, err := f.as(yaml.SequenceNode, "")
		if err != nil {
			return add(f)
		}
		if len(list.Content) == 0 {
			return f.Error(errors.New("the list is empty: give a value, or remove the line"))
		}
		if err := f.EachItem(add); err != nil {
			return err
		}
		slices.SortFunc(*target, func(a, b T) int { return strings.Compare(a.String(), b.String()) })
		*target = slices.CompactFunc(*target, func(a, b T) bool { return a.String() == b.String() })
		return nil
	}
}
