package openssl

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/big"
	"os"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/keys"
)

// A Source says where the files of a CA are.
type Source struct {
	Name   string // The CA's name in the PKI.
	Index  string // The path of index.txt, if there is one.
	Folder string // Where its certificates are. The default is beside Index.
	Cert   *cert.Certificate
	Key    *keys.PublicKey
	Now    time.Time
}

// An Inventory is what a CA has issued. The index and the certificates are read
// twice, so that memory holds only serials and paths.
type Inventory struct {
	Source
	// Warnings say where the index, the files and the CRLs disagree.
	Warnings []string

	files     map[cert.Serial]certificateFile
	indexed   map[cert.Serial]int // the line
	unindexed []cert.Serial       // in the folder or on a CRL, but not in the index
	crls      foundCRLs

	unreadable map[string]bool // by path

	Total        int // all certificates
	NamingSerial int // valid certificates that name the CA's serial
}

// A certificateFile is a file of one certificate, or one certificate of a bundle.
type certificateFile struct {
	path string
	der  []byte
}

// Scan reads everything once, so that damage shows before anything is written.
func Scan(ctx context.Context, from Source) (*Inventory, error) {
	inventory := &Inventory{Source: from}
	return inventory, inventory.scan(ctx)
}

// CRLNumber returns the highest number of the CA's CRLs, or nil.
func (inv *Inventory) CRLNumber() *big.Int { return inv.crls.number }

func (inv *Inventory) warnf(format string, args ...any) {
	inv.Warnings = append(inv.Warnings, fmt.Sprintf(format, args...))
}

func (inv *Inventory) scan(ctx context.Context) error {
	inv.files = map[cert.Serial]certificateFile{}
	inv.indexed = map[cert.Serial]int{}
	inv.crls.entries = map[cert.Serial]crl.Entry{}
	inv.unreadable = map[string]bool{}
	listedInIndex := map[cert.Serial]bool{}
	for e, err := range inv.entries(ctx) {
		if err != nil {
			return err
		}
		if first, ok := inv.indexed[e.Serial]; ok {
			return inv.damaged(fmt.Errorf("line %d: the serial %v is in line %d too", e.Line, e.Serial, first))
		}
		inv.indexed[e.Serial] = e.Line
		if !e.RevokedAt.IsZero() {
			listedInIndex[e.Serial] = true
		}
	}
	if err := inv.searchFolder(ctx); err != nil {
		return err
	}
	if err := inv.searchBesideIndex(); err != nil {
		return err
	}
	inv.crls.dropReleasedHolds()

	var takenAsValid, onCRLOnly []cert.Serial
	for serial := range inv.files {
		_, listed := inv.crls.entries[serial]
		if !listed && inv.indexed[serial] == 0 {
			takenAsValid = append(takenAsValid, serial)
		}
	}
	inv.unindexed = slices.Clone(takenAsValid)
	for serial := range inv.crls.entries {
		if inv.indexed[serial] == 0 {
			inv.unindexed = append(inv.unindexed, serial)
		}
		if !listedInIndex[serial] {
			onCRLOnly = append(onCRLOnly, serial)
		}
	}
	slices.SortFunc(inv.unindexed, compareSerials)
	inv.Total = len(inv.indexed) + len(inv.unindexed)
	inv.warnOfMismatches(takenAsValid, onCRLOnly)
	return nil
}

func compareSerials(a, b cert.Serial) int {
	return cmp.Or(a.Len()-b.Len(), bytes.Compare(a.Bytes(), b.Bytes()))
}

func someSerials(serials []cert.Serial) string {
	return xslices.JoinFew(xslices.Map(slices.SortedFunc(slices.Values(serials), compareSerials), cert.Serial.String))
}

// warnOfMismatches says where the index, the files and the CRLs disagree.
func (inv *Inventory) warnOfMismatches(takenAsValid, onCRLOnly []cert.Serial) {
	if len(inv.unreadable) > 0 {
		inv.warnf("unreadable files were skipped: %s", xslices.JoinFew(slices.Sorted(maps.Keys(inv.unreadable))))
	}
	if len(onCRLOnly) > 0 {
		inv.warnf("revocations that no index line has were imported from %s: %s", xslices.JoinFew(inv.crls.paths), someSerials(onCRLOnly))
	}
	switch {
	case inv.Index == "" && inv.crls.paths != nil:
		inv.warnf("without an index, only the revocations in %s are known: %s",
			xslices.JoinFew(inv.crls.paths), hint.ImportLastCRL.Text(inv.Name))
	case inv.Index == "":
		inv.warnf("without an index, nothing that the CA has revoked is known: %s", hint.ImportLastCRL.Text(inv.Name))
	case len(inv.indexed) == 0:
		inv.warnf("%s has no entries: if the CA has issued anything, adopt it again with the right index", inv.Index)
	case len(takenAsValid) > 0:
		inv.warnf("certificates that the index lacks were taken as valid: %s; if some were revoked, %s",
			someSerials(takenAsValid), hint.ImportLastCRL.Text(inv.Name))
	}
	bare := 0
	for serial := range inv.indexed {
		if _, ok := inv.files[serial]; !ok {
			bare++
		}
	}
	if bare > 0 {
		inv.warnf("certificates that are known by their index line alone, so that their keys are unknown and cannot be blocked: %d", bare)
	}
}

func (inv *Inventory) damaged(err error) error {
	return hint.With(input.FileError(inv.Index, err), "fix that line, perhaps from index.txt.old; skipping it could drop a revocation")
}

func (inv *Inventory) entries(ctx context.Context) iter.Seq2[indexEntry, error] {
	return func(yield func(indexEntry, error) bool) {
		if inv.Index == "" {
			return
		}
		info, err := os.Stat(inv.Index)
		if err == nil && !osfile.IsFile(info) {
			err = errors.New("the index must be a file, since it is read twice")
		}
		var file *os.File
		if err == nil {
			file, err = os.Open(inv.Index)
		}
		if err != nil {
			yield(indexEntry{}, input.FileError(inv.Index, err))
			return
		}
		defer file.Close()
		for e, err := range readIndex(file) {
			if err != nil {
				err = inv.damaged(err)
			}
			if !yield(e, cmp.Or(err, ctx.Err())) {
				return
			}
		}
	}
}
