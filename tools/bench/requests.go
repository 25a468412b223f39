package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// title returns the title of the i-th meter. Titles are scattered, which is
// harder on the store's index than a production line's ascending ones.
func title(i int) systitle.Title {
	const odd, low40 = 0x9E3779B97F, 1<<40 - 1 // multiplying by an odd number permutes
	var t systitle.Title
	binary.BigEndian.PutUint64(t[:], uint64(i)*odd&low40)
	copy(t[:], "MMM")
	return t
}

// newRequests returns the CSRs of n meters from the first on, each with a key of its own.
func (b *bench) newRequests(suite keys.Suite, first, n int) ([]*csr.Request, error) {
	requests := make([]*csr.Request, n)
	_, err := b.onAllCores(n, func(i int) error {
		key, err := keys.Generate(suite)
		if err == nil {
			requests[i], err = csr.New(key, title(first+i))
		}
		return err
	})
	return requests, err
}

// appendBundle adds CSRs to a PEM file.
func appendBundle(path string, requests []*csr.Request) error {
	var bundle bytes.Buffer
	for _, r := range requests {
		bundle.Write(r.PEM())
	}
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	_, err = bundle.WriteTo(f)
	return errors.Join(err, f.Sync(), f.Close()) // or a timed run's first sync would pay for it
}

// wantCertificates checks that a program wrote all its certificates, so that an
// incomplete run is not reported.
func wantCertificates(path string, want int) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	got := 0
	for block, err := range input.Blocks(f) {
		if err != nil {
			return err
		}
		if len(block.Objects) == 1 && block.Objects[0].Kind == input.Certificate {
			got++
		}
	}
	if got != want {
		return fmt.Errorf("%s holds %d certificates, not %d", path, got, want)
	}
	return nil
}
