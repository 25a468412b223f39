package ca

import (
	"flag"
	"math"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/pgtest"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

var benchCRLEntries = flag.Int("crl-entries", 1_000_000, "the size of the CRL in BenchmarkLargeCRL")

// BenchmarkLargeCRL reports the longest wait of a writer while a CRL is signed, beside
// that for the same CRL signed under the store's lock.
func BenchmarkLargeCRL(b *testing.B) {
	for _, kind := range []string{"bbolt", "postgres"} {
		b.Run(kind, func(b *testing.B) {
			dir := b.TempDir()
			_, err := Init(b.Context(), dir, InitOptions{Name: "Test", Suite: keys.P256, Key: KeyOptions{NoPassphrase: true}})
			storetest.Must(b, err)
			if kind == "postgres" {
				_, err := Migrate(b.Context(), dir, pgtest.Start(b).NewURL(), Options{})
				storetest.Must(b, err)
			}
			p, err := Open(b.Context(), dir, Options{Wait: 5 * time.Minute})
			storetest.Must(b, err)
			defer p.Close()
			addRevokedRecords(b, p, *benchCRLEntries)
			b.Run("unlocked", func(b *testing.B) { benchmarkWriterWait(b, p) })
			defer func(before int) { minLargeCRL = before }(minLargeCRL)
			minLargeCRL = math.MaxInt
			b.Run("locked", func(b *testing.B) { benchmarkWriterWait(b, p) })
		})
	}
}

func addRevokedRecords(b *testing.B, p *PKI, count int) {
	for first := 0; first < count; first += store.MaxPage {
		list := storetest.Records(first, min(store.MaxPage, count-first))
		for _, c := range list {
			*c = store.Certificate{
				CA: c.CA, Serial: c.Serial, NotAfter: c.NotAfter, Adopted: true,
				State: store.Revoked, Revocation: store.Revocation{Time: time.Now(), Reason: cert.Superseded},
			}
		}
		storetest.Must(b, p.store.Update(b.Context(), func(tx *store.Tx) error { return storetest.Add(tx, list...) }))
	}
}

func benchmarkWriterWait(b *testing.B, p *PKI) {
	var total time.Duration
	for b.Loop() {
		signed := make(chan error, 1)
		go func() {
			_, err := p.SignCRL(b.Context(), CRLOptions{})
			signed <- err
		}()
		var longest time.Duration
		for done := false; !done; time.Sleep(5 * time.Millisecond) {
			done = len(signed) > 0 // One more write follows, which checks the new file in crls/.
			started := time.Now()
			storetest.Must(b, p.store.Update(b.Context(), func(tx *store.Tx) error { return tx.Note("bench", "a write") }))
			longest = max(longest, time.Since(started))
		}
		storetest.Must(b, <-signed)
		total += longest
	}
	b.ReportMetric(total.Seconds()*1000/float64(b.N), "ms-longest-wait")
}
