package recovery

import (
	"math/big"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/store"
)

// readCRLFiles reads crls/ in the PKI's folder and in the unpacked backup. A CRL
// that was signed while the backup was made is newer than the backup's store.
func (r *restoration) readCRLFiles(dirs ...string) error {
	for _, a := range r.certified() {
		for _, dir := range dirs {
			data, err := layout.ReadCRLFile(layout.Folder{Dir: dir}.CRLPath(a.Name))
			if err != nil {
				return err
			}
			if list := a.DecodeCRL(data); list != nil {
				r.lists[a.Name] = append(r.lists[a.Name], list)
			}
		}
	}
	return nil
}

// recoverRevocations merges a CA's CRLs into the restored store, and advances its
// CRL number past any that may have been used.
func (r *restoration) recoverRevocations(tx *store.Tx, actor string, a *hierarchy.Authority) error {
	m := records.CRLMerge{Tx: tx, Actor: actor, CA: a.CA}
	m.ReleasedAfter = func(list *crl.List, serial cert.Serial) bool {
		number := r.released[certificateName{a.Name, serial}]
		return number != nil && records.CRLNumberOf(list).Cmp(number) <= 0
	}
	for page := range slices.Chunk(r.serialOnly[a.Name], store.MaxPage) {
		if err := m.MergeEntries(page); err != nil {
			return err
		}
	}
	if err := m.MergeAll(r.lists[a.Name]); err != nil {
		return err
	}
	r.Revocations += m.Recovered
	r.Warnings = append(r.Warnings, m.Warnings()...)
	if a.State == store.External {
		return nil
	}
	a.CRL.Number = nextSafeCRLNumber(r.StoreOptions.Now(), records.HighestNumber(a.CRL.Number, r.oldCRLNumbers[a.Name]))
	return tx.PutCA(actor, a.CA)
}

// nextSafeCRLNumber returns a CRL number above the known one, and above any that
// was signed but left no trace. The clock's milliseconds are such a number,
// also when one backup is restored twice: no CA signs a CRL each millisecond.
func nextSafeCRLNumber(now time.Time, known *big.Int) *big.Int {
	clock := big.NewInt(max(1, now.UnixMilli()))
	if known.Cmp(clock) < 0 {
		return clock
	}
	return clock.Add(clock, known) // an adopted CA that counts in larger numbers
}
