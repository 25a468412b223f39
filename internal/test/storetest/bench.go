package storetest

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// Fill adds count records from the nth, as the engine does: for each group two
// lookups, the insert and a commit. It returns the records a second.
func Fill(t testing.TB, s *store.Store, n, count, group int) float64 {
	var spent time.Duration
	for end := n + count; n < end; n += group {
		list := Records(n, min(group, end-n))
		titles := make([]systitle.Title, len(list))
		fingerprints := make([]keys.Fingerprint, len(list))
		for i, c := range list {
			titles[i] = c.Title
			fingerprints[i] = c.Key
		}
		start := time.Now()
		Must(t, s.Update(t.Context(), func(tx *store.Tx) error {
			_, err1 := tx.ByTitles(titles...)
			_, err2 := tx.ByKeys(fingerprints...)
			return errors.Join(err1, err2, Add(tx, list...))
		}))
		spent += time.Since(start)
	}
	return float64(count) / spent.Seconds()
}

// BenchmarkGroups shows what sharing a commit gains.
func BenchmarkGroups(b *testing.B, newLocation func(testing.TB) string) {
	for _, group := range []int{1, 16, 4000} {
		b.Run(fmt.Sprint(group), func(b *testing.B) {
			s := Found(b, newLocation(b))
			b.ResetTimer()
			b.ReportMetric(Fill(b, s, 0, b.N*group, group), "certs/s")
		})
	}
}
