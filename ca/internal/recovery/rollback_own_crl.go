package recovery

import (
	"io/fs"
	"os"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/store"
)

// An ownCRL is the last large CRL that this process has signed for a CA. The check
// for a rollback uses it, instead of reading the CRL back under the store's lock.
type ownCRL struct {
	list *crl.List
	file fs.FileInfo // It is nil until the CRL is in crls/.
}

// NoteSignedCRL is called before a CRL is recorded. Its number must have been reserved
// in a committed transaction, so that no other CRL has it.
func (s *CheckedStore) NoteSignedCRL(name string, list *crl.List) {
	s.memory.ownCRLs.Store(name, ownCRL{list: list})
}

// NoteCRLFile is called under the store's lock, after a CRL was written to crls/.
func (s *CheckedStore) NoteCRLFile(name string, list *crl.List) {
	info, err := os.Stat(s.pki.Folder.CRLPath(name))
	if err == nil {
		s.memory.ownCRLs.CompareAndSwap(name, ownCRL{list: list}, ownCRL{list: list, file: info})
	}
}

// ownNewestCRL returns the zero value unless this process has signed the CA's newest CRL.
func (m *storeMemory) ownNewestCRL(a *store.CA) ownCRL {
	value, ok := m.ownCRLs.Load(a.Name)
	if !ok {
		return ownCRL{}
	}
	own := value.(ownCRL)
	sameNumber := records.CRLNumberOf(own.list).Cmp(records.HighestNumber(a.CRL.Number)) == 0
	if !sameNumber || !own.list.ThisUpdate().Equal(a.CRL.ThisUpdate) {
		return ownCRL{}
	}
	return own
}
