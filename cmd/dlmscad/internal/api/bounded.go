package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
)

// A bounded is a JSON array that is read no further than its limit. Millions of
// "{}" fit in one body, and would take a hundred times its size in memory.
type bounded[T any] struct {
	limit int
	items []T
	more  bool
}

func (b *bounded[T]) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if token, _ := decoder.Token(); token != json.Delim('[') {
		return errors.New("an array is expected")
	}
	for b.items = nil; decoder.More(); {
		if b.more = len(b.items) == b.limit; b.more {
			break
		}
		var item T
		if err := decoder.Decode(&item); err != nil {
			return fmt.Errorf("item %d: %w", len(b.items)+1, err)
		}
		b.items = append(b.items, item)
	}
	return nil
}

func (b *bounded[T]) check(field string) error {
	switch {
	case b.more:
		return web.TooLarge("one call takes at most %d %s: split it", b.limit, field)
	case len(b.items) == 0:
		return web.Malformed("the body has no %q", field)
	}
	return nil
}
