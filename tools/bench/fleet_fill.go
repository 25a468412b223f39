package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
)

// Each rare kind of record occurs this often, whatever the size of the store.
const rareRecords = 10

// The rare kinds.
const (
	rareRevoked = iota
	rareOnHold
	rarePending
	rareExpiring
	rareExpired
	rareTitle
	rareLot
	rareTemplate
	rareKinds
)

// fleetRecord returns the i-th of total made-up records, which span ten years.
// All share one certificate, because signing millions would take too long.
func fleetRecord(i, total int, der []byte, now time.Time) *store.Certificate {
	const span = 10 * 365 * 24 * time.Hour
	c := storetest.Record(i)
	c.DER = der
	c.Title = title(i)
	c.TemplateDigest = [32]byte{}
	c.Lot = fmt.Sprintf("lot-%06d", i/1000)
	c.Recorded = now.Add(-span + span/time.Duration(total)*time.Duration(i))
	c.NotBefore = c.Recorded

	// The rare ones are spread evenly over the store.
	stride := total / (rareRecords * rareKinds)
	if i%stride != 0 || i/stride >= rareRecords*rareKinds {
		return c
	}
	switch i / stride % rareKinds {
	case rareRevoked:
		c.State = store.Revoked
		c.Revocation = store.Revocation{Time: now, Reason: cert.CessationOfOperation}
	case rareOnHold:
		c.State = store.OnHold
		c.Revocation = store.Revocation{Time: now, Reason: cert.CertificateHold}
	case rarePending:
		c.State = store.Pending
	case rareExpiring:
		c.NotAfter = now.AddDate(0, 0, 10)
	case rareExpired:
		c.NotAfter = now.AddDate(0, 0, -10)
	case rareTitle:
		copy(c.Title[:], "RAR")
	case rareLot:
		c.Lot = "small"
	case rareTemplate:
		c.Template = "meter-keyagree"
	}
	return c
}

// fillFleet adds made-up records to the PKI in dir.
func (b *bench) fillFleet(dir string, total int) error {
	requests, err := b.newRequests(keys.P256, total, 1)
	if err != nil {
		return err
	}
	if err := appendBundle(filepath.Join(dir, "real.csr"), requests); err != nil {
		return err
	}
	issued, err := b.dlmsca(dir, "issue", "real.csr", "--template", "meter-datasign")
	if err != nil {
		return err
	}
	if err := os.WriteFile(filepath.Join(dir, "real.pem"), issued.stdout, 0o600); err != nil {
		return err
	}
	sample, err := cert.Decode(issued.stdout)
	if err != nil {
		return err
	}
	location, err := store.Locate(filepath.Join(dir, "pki"))
	if err != nil {
		return err
	}
	s, err := store.Open(b.ctx, location, store.Options{})
	if err != nil {
		return err
	}
	defer s.Close()
	const group = 8192
	now := time.Now()
	for first := 0; first < total; first += group {
		var records []*store.Certificate
		for i := first; i < min(first+group, total); i++ {
			records = append(records, fleetRecord(i, total, sample[0].Raw(), now))
		}
		if err := s.Update(b.ctx, func(tx *store.Tx) error { return storetest.Add(tx, records...) }); err != nil {
			return err
		}
	}
	_, err = b.dlmsca(dir, "crl", "--all")
	return err
}
