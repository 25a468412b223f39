// Package yamlvalue holds the one rule for empty values in the YAML files that
// people write: templates, meter models, key files and the server's settings.
//
// A key without a value is usually an unfinished edit or an unset variable, so
// it is an error. A reader may name the keys where it does no harm, and those
// then count as left out.
package yamlvalue

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// ErrEmpty means that a key or a list item has no value.
var ErrEmpty = errors.New("it has no value: give one, or remove the line")

// IsEmpty reports whether a value is missing, or is written as ~ or null. The
// text "" and the list [] are values.
func IsEmpty(value *yaml.Node) bool {
	if value.Kind == yaml.AliasNode {
		value = value.Alias
	}
	return value.Kind == yaml.ScalarNode && value.Tag == "!!null"
}

// Check returns [ErrEmpty] if a value is empty.
func Check(value *yaml.Node) error {
	if IsEmpty(value) {
		return ErrEmpty
	}
	return nil
}

// CheckMapping applies [Check] to each key of a mapping but the optional ones,
// which are given in lower case. The error names the line and the key.
func CheckMapping(mapping *yaml.Node, optional ...string) error {
	if mapping.Kind != yaml.MappingNode {
		return nil
	}
	for pair := range slices.Chunk(mapping.Content, 2) {
		key := pair[0]
		value := pair[1]
		isOptional := slices.Contains(optional, strings.ToLower(key.Value))
		if err := Check(value); err != nil && !isOptional {
			return fmt.Errorf("line %d: %.40s: %w", key.Line, key.Value, err)
		}
	}
	return nil
}
