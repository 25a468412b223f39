package recovery

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/readahead"
	"github.com/dlmsca/dlmsca/store"
)

// A CheckedStore is the store as the engine uses it. Before each transaction it
// checks for a rollback: a store that was copied back, restored or failed over,
// and so lacks changes that it once had. It has two sources of evidence, the
// files in crls/ and what this process has seen, and recovers from them before
// the transaction runs.
//
// While nothing is wrong, the check costs one stat call for each CA, and one
// read of the log, which shares the transaction's first round trip.
type CheckedStore struct {
	*store.Store
	pki *PKI

	onWarning func(string) // It may be nil.
	memory    storeMemory
}

// errRolledBack ends a transaction before its function has run.
var errRolledBack = errors.New("the store keeps losing changes")

// maxRecoveries limits the recoveries for one transaction.
const maxRecoveries = 10

// View is [store.Store.View] on a store that lacks no known revocation.
func (s *CheckedStore) View(ctx context.Context, fn func(*store.Tx) error) error {
	return s.transact(ctx, s.Store.View, fn)
}

// Update is [store.Store.Update] on a store that lacks no known revocation.
func (s *CheckedStore) Update(ctx context.Context, fn func(*store.Tx) error) error {
	return s.transact(ctx, s.Store.Update, fn)
}

// EachCertificate is [store.Store.EachCertificate] after the same check.
func (s *CheckedStore) EachCertificate(ctx context.Context, q store.Query, visit func(*store.Certificate) error) error {
	if err := s.View(ctx, func(*store.Tx) error { return nil }); err != nil {
		return err
	}
	return s.Store.EachCertificate(ctx, q, visit)
}

type transactFunc func(context.Context, func(*store.Tx) error) error

// transact calls fn at most once. A recovery is a transaction of its own, so
// that it is kept even if fn refuses.
func (s *CheckedStore) transact(ctx context.Context, run transactFunc, fn func(*store.Tx) error) error {
	for recoveries := 0; ; recoveries++ {
		err := s.transactOnce(ctx, run, fn)
		if !errors.Is(err, errRolledBack) {
			return err
		}
		if recoveries == maxRecoveries {
			return hint.With(fmt.Errorf("%s: %w", s, err), "make sure that every connection reaches the same database")
		}
		if err := s.recoverLostChanges(ctx); err != nil {
			return err
		}
	}
}

func (s *CheckedStore) transactOnce(ctx context.Context, run transactFunc, fn func(*store.Tx) error) error {
	// The checkpoint is taken first. A later one could be ahead of the transaction's snapshot.
	last := s.memory.checkpoint()
	ctx = readahead.With(ctx, func(plan *readahead.Plan) { plan.LogEntries = append(plan.LogEntries, last.head.LogLength) })
	var found, committed *observation
	var lostCAs []string
	err := run(ctx, func(tx *store.Tx) error {
		e, err := s.findEvidence(tx, last)
		if err != nil {
			return err
		}
		if e.showsRollback() {
			return errRolledBack
		}
		found, err = s.memory.observe(tx, last)
		if err != nil {
			return err
		}
		found.files = e.files
		lostCAs = e.lostCAs
		if err := fn(tx); err != nil {
			return err
		}
		committed, err = s.memory.observe(tx, found.checkpoint)
		return err
	})
	if found != nil {
		s.memory.remember(found)
	}
	if err == nil {
		s.memory.remember(committed)
	}
	s.warn(xslices.Map(lostCAs, describeLostCA))
	return err
}

// evidence is the result of the check for a rollback.
type evidence struct {
	logDiffers bool                   // the store lacks the last log entry that this process saw
	ahead      map[string]*crl.List   // by CA: files in crls/ that hold what the store lacks
	files      map[string]fs.FileInfo // by CA: the versions of the files that were checked
	lostCAs    []string               // CAs that have a CRL in the folder, but are not in the store
}

func (e *evidence) showsRollback() bool { return e.logDiffers || len(e.ahead) > 0 }

func (s *CheckedStore) findEvidence(tx *store.Tx, last checkpoint) (*evidence, error) {
	e := &evidence{files: last.files}
	head := tx.Head()
	if head.ID == last.head.ID {
		kept, err := logContains(tx, last.head.LogLength, last.head.LogHash)
		if err != nil {
			return nil, err
		}
		e.logDiffers = !kept
	}
	if e.logDiffers || head.ID != last.head.ID {
		e.files = nil
	}
	if e.files != nil && uint64(len(e.files)) == head.CAs && s.filesUnchanged(e.files) {
		return e, nil
	}
	return e, s.checkFiles(tx, e)
}

// logContains reports whether the log has an entry. Because the log is a hash
// chain, it then has all the entries before that one too.
func logContains(tx *store.Tx, seq uint64, hash [32]byte) (bool, error) {
	head := tx.Head()
	switch {
	case seq == 0:
		return true, nil
	case seq >= head.LogLength:
		return seq == head.LogLength && hash == head.LogHash, nil
	}
	entries, err := tx.Log(store.LogQuery{After: seq - 1, Limit: 1})
	if err != nil {
		return false, err
	}
	return len(entries) == 1 && entries[0].Hash == hash, nil
}

func (s *CheckedStore) filesUnchanged(files map[string]fs.FileInfo) bool {
	for name, checked := range files {
		info, err := os.Stat(s.pki.Folder.CRLPath(name))
		if err == nil && !sameVersion(checked, info) {
			return false
		}
	}
	return true
}

// checkFiles compares each new or changed file in crls/ with the store.
func (s *CheckedStore) checkFiles(tx *store.Tx, e *evidence) error {
	cas, err := s.pki.Reader.Read(tx)
	if err != nil {
		return err
	}
	if e.files == nil {
		e.lostCAs = s.pki.lostCAs(cas)
	}
	files := map[string]fs.FileInfo{}
	maps.Copy(files, e.files) // other transactions share the old map
	e.files = files
	e.ahead = map[string]*crl.List{}
	for _, a := range cas.All {
		checked := files[a.Name]
		files[a.Name] = checked // every CA has an entry, which is nil until a file was checked
		path := s.pki.Folder.CRLPath(a.Name)
		info, err := os.Stat(path)
		if err != nil || sameVersion(checked, info) || !a.HasCRLs() {
			continue
		}
		if sameVersion(s.memory.ownNewestCRL(a.CA).file, info) {
			files[a.Name] = info
			continue
		}
		data, err := layout.ReadCRLFile(path)
		if err != nil {
			// An unreadable file must not stop a revocation. SignCRL and Check report it.
			continue
		}
		list, err := crlAheadOfStore(a, tx, data)
		if err != nil {
			return err
		}
		if list != nil {
			e.ahead[a.Name] = list
		}
		files[a.Name] = info
	}
	return nil
}

// lostCAs returns the CAs that the store lacks, although the folder has their
// certificate and a CRL. Only an operator can bring such a CA back.
func (p *PKI) lostCAs(cas *hierarchy.Hierarchy) (names []string) {
	entries, _ := os.ReadDir(filepath.Dir(p.Folder.CRLPath(""))) // there may be no CRL yet
	for _, entry := range entries {
		name, isCRL := strings.CutSuffix(entry.Name(), ".crl")
		if isCRL && cas.Find(name) == nil && layout.ReadCACertificate(p.Folder.CertPath(name)) != nil {
			names = append(names, name)
		}
	}
	return names
}

func describeLostCA(name string) string {
	return fmt.Sprintf("the store has lost CA %q, with its certificates and revocations: %s", name, hint.RestoreOrAdopt.Text())
}

// crlAheadOfStore returns the CRL in a file's content if it holds what the store lacks.
func crlAheadOfStore(a *hierarchy.Authority, tx *store.Tx, data []byte) (*crl.List, error) {
	recorded, err := records.NewestCRLDER(tx, a.Name)
	if err != nil || bytes.Equal(data, recorded) {
		return nil, err
	}
	list := a.DecodeCRL(data)
	if list == nil {
		return nil, nil
	}
	ahead, err := records.IsAheadOfStore(tx, a.CA, list)
	if !ahead {
		return nil, err
	}
	return list, nil
}

// NewCheckedStore returns the PKI's store with the check for a rollback. warn is
// told what was recovered. If it is nil, the warnings are kept until they are taken.
func NewCheckedStore(pki *PKI, warn func(string)) *CheckedStore {
	return &CheckedStore{Store: pki.Store, pki: pki, onWarning: warn}
}

// sameVersion reports whether a file is unchanged between two calls of [os.Stat].
func sameVersion(before, after fs.FileInfo) bool {
	return before != nil && before.Size() == after.Size() && before.ModTime().Equal(after.ModTime()) && os.SameFile(before, after)
}
