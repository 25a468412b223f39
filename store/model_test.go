package store_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/store"
)

var histories = flag.Int("histories", 2, "how many seeds TestChurn tries")

// TestChurn grows and empties trees at random and compares them with a map.
// Whatever shape bbolt gives a sound file, it must never pass for damaged.
func TestChurn(t *testing.T) {
	t.Parallel()
	for seed := range *histories {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			r, path := rand.New(rand.NewPCG(uint64(seed), 7)), newPath(t)
			s, model, added := storetest.Found(t, path), map[string][]byte{}, 0
			for range 120 {
				if r.IntN(15) == 0 {
					storetest.Sound(t, s)
					storetest.Must(t, s.Close())
					s = storetest.Open(t, path, store.Options{})
				}
				storetest.Must(t, s.Update(t.Context(), func(tx *store.Tx) error {
					list := storetest.Records(added, r.IntN(1<<r.IntN(8)))
					added += len(list)
					return errors.Join(churn(r, tx, model), storetest.Add(tx, list...), matches(tx, model))
				}))
			}
			storetest.Sound(t, s)
		})
	}
}

// churn sets or deletes a run of names, long enough to make a tree three deep.
func churn(r *rand.Rand, tx *store.Tx, model map[string][]byte) (err error) {
	const names = 1500
	set, size, n := r.IntN(2) == 0, 1<<r.IntN(11), r.IntN(1<<r.IntN(12))
	for i := max(0, r.IntN(names)-n/2); n > 0 && i < names && err == nil; i, n = i+1, n-1 {
		name := fmt.Sprintf("%04d%s", i, strings.Repeat("-", 500))
		if !set {
			delete(model, name)
			err = tx.DeleteValue(store.Unlogged, "churn", name)
			continue
		}
		if model[name] = bytes.Repeat([]byte{byte(n)}, r.IntN(size)); r.IntN(100) == 0 {
			model[name] = make([]byte, 40_000)
		}
		err = tx.PutValue(store.Unlogged, "churn", name, model[name])
	}
	return err
}

func matches(tx *store.Tx, model map[string][]byte) error {
	got := map[string][]byte{}
	err := tx.Values("churn", func(name string, value []byte) error {
		got[name] = value
		return nil
	})
	if err == nil && !maps.EqualFunc(got, model, bytes.Equal) {
		err = fmt.Errorf("%d values, unlike the %d of the model", len(got), len(model))
	}
	return err
}
