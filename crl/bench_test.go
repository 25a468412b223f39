package crl_test

import (
	"crypto"
	"crypto/rand"
	"crypto/x509"
	"fmt"
	"math/big"
	"runtime"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/keys"
)

// BenchmarkList makes a list, and checks one (parse, verify, look a serial up),
// beside crypto/x509. Growth is linear if the figures per entry stay level.
func BenchmarkList(b *testing.B) {
	key := must(keys.Generate(keys.P256))
	signer := must(x509.ParsePKCS8PrivateKey(must(key.Marshal()))).(crypto.Signer)
	ca := &x509.Certificate{
		RawSubject: issuer.Raw(), SubjectKeyId: []byte{1, 2, 3, 4}, KeyUsage: x509.KeyUsageCRLSign,
		PublicKey: signer.Public(), PublicKeyAlgorithm: x509.ECDSA,
	}
	for _, n := range []int{10_000, 100_000, 1_000_000} {
		raw, last := sign(key, draft(many(n))).Raw(), nth(n-1)
		perEntry(b, "make/dlmsca", n, func() bool { return sign(key, draft(many(n))).Len() == n })
		perEntry(b, "make/x509", n, func() bool {
			d := draft(many(n))
			template := &x509.RevocationList{
				Number: d.Number, ThisUpdate: d.ThisUpdate, NextUpdate: d.NextUpdate,
				RevokedCertificateEntries: make([]x509.RevocationListEntry, 0, n),
			}
			for e, err := range d.Entries {
				if err != nil {
					return false
				}
				template.RevokedCertificateEntries = append(template.RevokedCertificateEntries,
					x509.RevocationListEntry{SerialNumber: new(big.Int).SetBytes(e.Serial.Bytes()), RevocationTime: e.Time, ReasonCode: int(e.Reason)})
			}
			return len(must(x509.CreateRevocationList(rand.Reader, template, ca, signer))) > n
		})
		perEntry(b, "check/dlmsca", n, func() bool {
			l := must(crl.Parse(raw))
			_, found := l.Find(last)
			return l.CheckSignature(key.Public()) == nil && found
		})
		perEntry(b, "check/x509", n, func() bool {
			l, want := must(x509.ParseRevocationList(raw)), new(big.Int).SetBytes(last.Bytes())
			found := slices.ContainsFunc(l.RevokedCertificateEntries, func(e x509.RevocationListEntry) bool { return e.SerialNumber.Cmp(want) == 0 })
			return l.CheckSignatureFrom(ca) == nil && found
		})
	}
}

// perEntry reports time and allocated memory, which bounds the peak from above.
func perEntry(b *testing.B, name string, n int, work func() bool) {
	b.Run(fmt.Sprint(name, "/", n), func(b *testing.B) {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for b.Loop() {
			if !work() {
				b.Fatal("wrong result")
			}
		}
		runtime.ReadMemStats(&after)
		entries := float64(b.N) * float64(n)
		b.ReportMetric(float64(b.Elapsed().Nanoseconds())/entries, "ns/entry")
		b.ReportMetric(float64(after.TotalAlloc-before.TotalAlloc)/entries, "B/entry")
	})
}
