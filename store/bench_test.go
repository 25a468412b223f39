package store_test

import (
	"runtime"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/store"
)

// BenchmarkGrowth fills a store as a batch does, and compares the rate over the
// last 100,000 of a million with that over the first. Run it with -benchtime 1x.
func BenchmarkGrowth(b *testing.B) {
	const stretch, total, group = 100_000, 1_000_000, 4000
	for b.Loop() {
		path := newPath(b)
		s := storetest.Found(b, path)
		empty := openAndLookUp(b, path)
		var rates []float64
		var heap uint64
		for n := 0; n < total; n += stretch {
			rates = append(rates, storetest.Fill(b, s, n, stretch, group))
			var m runtime.MemStats
			runtime.ReadMemStats(&m)
			heap = max(heap, m.HeapSys)
		}
		storetest.Must(b, s.Close())
		b.ReportMetric(rates[0], "first-certs/s")
		b.ReportMetric(rates[len(rates)-1]/rates[0], "last/first")
		b.ReportMetric(float64(heap>>20), "heap-MB")
		b.ReportMetric(empty, "µs-lookup-empty")
		b.ReportMetric(openAndLookUp(b, path), "µs-lookup-full")
	}
}

// openAndLookUp returns the microseconds that `show TITLE` spends in the store, at best.
func openAndLookUp(b *testing.B, path string) float64 {
	best := time.Hour
	for range 20 {
		start := time.Now()
		s, err := store.Open(b.Context(), path, store.Options{})
		storetest.Must(b, err)
		storetest.Must(b, s.View(b.Context(), func(tx *store.Tx) error {
			_, err := tx.ByTitles(storetest.Record(7).Title)
			return err
		}))
		storetest.Must(b, s.Close())
		best = min(best, time.Since(start))
	}
	return float64(best.Microseconds())
}

func BenchmarkGroups(b *testing.B) { storetest.BenchmarkGroups(b, newPath) }
