package openssl

import (
	"errors"
	"fmt"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// foundCRLs holds what the CA's own CRLs say. An index is a text file that
// scripts edit, whereas a signed CRL may have reached relying parties. So a
// revocation counts if either has it.
type foundCRLs struct {
	paths   []string
	entries map[cert.Serial]crl.Entry
	newest  *crl.List
	number  *big.Int // the highest
}

// searchBesideIndex reads the CRLs in the index's folder and in its subfolder
// crl, which is OpenSSL's default crl_dir.
func (inv *Inventory) searchBesideIndex() error {
	if inv.Index == "" {
		return nil
	}
	beside := filepath.Dir(inv.Index)
	for _, dir := range []string{beside, filepath.Join(beside, "crl")} {
		if info, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) || err == nil && !info.IsDir() {
			continue
		}
		entries, err := os.ReadDir(dir)
		if err != nil {
			return input.FileError(dir, err)
		}
		for _, entry := range entries {
			if !entry.IsDir() && searchedFile.MatchString(entry.Name()) {
				inv.readFile(filepath.Join(dir, entry.Name()))
			}
		}
	}
	return nil
}

// addCRL takes the entries of a CRL, if the adopted CA signed it.
func (inv *Inventory) addCRL(path string, list *crl.List) {
	if !chain.SameName(list.Issuer(), inv.Cert.Subject()) {
		return
	}
	err := list.CheckSignature(inv.Key)
	if err == nil && list.Has(crl.IndirectEntries) {
		err = errors.New("it is an indirect CRL")
	}
	if err != nil {
		inv.warnf("the revocations in %s were not imported, though it names this CA: %v", path, err)
		return
	}
	found := &inv.crls
	if !slices.Contains(found.paths, path) {
		found.paths = append(found.paths, path)
	}
	number, _ := list.Number() // nil if it is absent or malformed
	if number != nil {
		found.number = records.HighestNumber(number, found.number)
	}
	if base, _ := list.BaseNumber(); base == nil && (found.newest == nil || isLaterCRL(list, found.newest)) {
		found.newest = list
	}
	for e := range list.Entries() {
		if e.Reason == cert.RemoveFromCRL {
			continue
		}
		if !e.Reason.Valid() {
			e.Reason = cert.Unspecified
		}
		if old, ok := found.entries[e.Serial]; !ok || severity(e.Reason) > severity(old.Reason) {
			found.entries[e.Serial] = crl.Entry{Serial: e.Serial, Time: e.Time, Reason: e.Reason, InvalidSince: e.InvalidSince}
		}
	}
}

func isLaterCRL(list, other *crl.List) bool {
	if !list.ThisUpdate().Equal(other.ThisUpdate()) {
		return list.ThisUpdate().After(other.ThisUpdate())
	}
	number, _ := list.Number()
	otherNumber, _ := other.Number()
	return number != nil && otherNumber != nil && number.Cmp(otherNumber) > 0
}

// severity orders reasons: a hold can be released, and a compromise blocks the key.
func severity(reason cert.Reason) int {
	switch reason {
	case cert.CertificateHold:
		return 0
	case cert.KeyCompromise, cert.CACompromise:
		return 2
	}
	return 1
}

// dropReleasedHolds forgets the holds that the newest complete CRL has ended.
func (found *foundCRLs) dropReleasedHolds() {
	for serial, e := range found.entries {
		if e.Reason != cert.CertificateHold || found.newest == nil {
			continue
		}
		if _, listed := found.newest.Find(serial); !listed {
			delete(found.entries, serial)
		}
	}
}

// apply returns an index entry with the revocation from the CRLs, if that is
// stricter than its own, and reports whether it is.
func (found *foundCRLs) apply(e indexEntry) (indexEntry, bool) {
	listed, ok := found.entries[e.Serial]
	if !ok || !e.RevokedAt.IsZero() && severity(listed.Reason) <= severity(e.Reason) {
		return e, false
	}
	e.RevokedAt = listed.Time
	e.Reason = listed.Reason
	e.InvalidSince = listed.InvalidSince
	return e, true
}

// ReadNextCRLNumber reads the file crlnumber beside an index. It returns nil if
// there is none.
func ReadNextCRLNumber(indexPath string) (*big.Int, error) {
	path := filepath.Join(filepath.Dir(indexPath), "crlnumber")
	data, err := input.ReadFile(path, nil, 1<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	text, _ := input.Text(data)
	number, ok := new(big.Int).SetString(strings.TrimSpace(text), 16)
	if !ok {
		return nil, hint.Suggest(fmt.Errorf("%s does not hold one number in hex", path), hint.FixCRLNumber)
	}
	return number, nil
}
