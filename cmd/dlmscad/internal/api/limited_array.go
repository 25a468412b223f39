package api

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
)

// A limitedArray is a JSON array that is read no further than its limit. Millions of
// "{}" fit in one body, and would take a hundred times its size in memory.
type limitedArray[T any] struct {
	limit   int
	items   []T
	tooLong bool
}

func (b *limitedArray[T]) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields()
	if token, _ := decoder.Token(); token != json.Delim('[') {
		return errors.New("an array is expected")
	}
	b.items = nil
	for decoder.More() {
		b.tooLong = len(b.items) == b.limit
		if b.tooLong {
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

func (b *limitedArray[T]) check(field string) error {
	switch {
	case b.tooLong:
		return web.TooLarge("one call takes at most %d %s: split it", b.limit, field)
	case len(b.items) == 0:
		return web.Malformed("the body has no %q", field)
	}
	return nil
}
