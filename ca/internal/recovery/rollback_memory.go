package recovery

import (
	"errors"
	"io/fs"
	"maps"
	"slices"
	"sync"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/xslices"
	"github.com/dlmsca/dlmsca/store"
)

// maxRemembered limits the changes that a process keeps for a recovery, at
// about 1 kB each. Older revocations are on the CRLs, which it keeps too.
const maxRemembered = 20_000

// A checkpoint is the state in which a process last saw the store. Its maps are
// shared between transactions, and never changed.
type checkpoint struct {
	head       store.Summary
	recoveries int                    // how many this process had done by then
	crls       map[string]seenCRL     // by CA
	files      map[string]fs.FileInfo // by CA: the version of crls/NAME.crl that agreed with the store
}

// A seenCRL is a CA's newest CRL. der is nil if it has none.
type seenCRL struct {
	store.CRL
	der []byte
}

// A seenChange is a log entry that withdraws or restores trust, and its result.
type seenChange struct {
	entry       *store.Entry
	certificate *store.Certificate // nil if the entry is about a value
	value       []byte
	deleted     bool
}

// An observation is a new checkpoint, and the changes since the one before.
type observation struct {
	checkpoint
	changes []seenChange
}

// A storeMemory is what one process has seen of the store, whoever wrote it.
type storeMemory struct {
	mu       sync.Mutex
	last     checkpoint
	changes  []seenChange // oldest first
	warnings []string     // for the next CRL, if there is no Options.Warn

	ownCRLs sync.Map // It maps a CA's name to its ownCRL.
}

func (m *storeMemory) checkpoint() checkpoint {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.last
}

func (m *storeMemory) recall() (checkpoint, []seenChange) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.last, slices.Clone(m.changes)
}

// remember keeps an observation of committed data, unless a concurrent
// transaction has reported a later one.
func (m *storeMemory) remember(o *observation) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case o.recoveries < m.last.recoveries:
		return
	case o.head.ID != m.last.head.ID: // the first transaction, or another PKI's store
		m.changes = nil
	case o.recoveries > m.last.recoveries:
	case o.head.LogLength < m.last.head.LogLength:
		return
	case o.head.LogLength == m.last.head.LogLength:
		m.last.files = o.files
		return
	}
	m.last = o.checkpoint
	m.changes = append(m.changes, o.changes...)
	m.changes = m.changes[max(0, len(m.changes)-maxRemembered):]
}

// observe reads what has happened since a checkpoint that the log contains.
func (m *storeMemory) observe(tx *store.Tx, last checkpoint) (*observation, error) {
	o := &observation{checkpoint: last}
	o.head = tx.Head()
	if o.head.ID != last.head.ID {
		o.crls = nil
		return o, o.readCRLs(tx, m)
	}
	// Each new certificate has one log entry. If there are no others, as in a
	// batch, there is nothing to read.
	if o.head.LogLength-last.head.LogLength == o.head.Certificates-last.head.Certificates {
		return o, nil
	}
	if err := o.readChanges(tx, last.head.LogLength); err != nil {
		return nil, err
	}
	return o, o.readCRLs(tx, m)
}

func (o *observation) readCRLs(tx *store.Tx, memory *storeMemory) error {
	list, err := tx.CAs()
	if err != nil {
		return err
	}
	crls := map[string]seenCRL{}
	maps.Copy(crls, o.crls)
	o.crls = crls
	for _, record := range list {
		seen := crls[record.Name]
		if record.CRL.ThisUpdate.Equal(seen.ThisUpdate) && records.HighestNumber(record.CRL.Number).Cmp(records.HighestNumber(seen.Number)) == 0 {
			continue
		}
		if own := memory.ownNewestCRL(record); own.list != nil {
			crls[record.Name] = seenCRL{record.CRL, own.list.Raw()}
			continue
		}
		der, err := records.NewestCRLDER(tx, record.Name)
		if err != nil {
			return err
		}
		crls[record.Name] = seenCRL{record.CRL, der}
	}
	return nil
}

func (o *observation) readChanges(tx *store.Tx, after uint64) error {
	if o.head.LogLength-after > maxRemembered {
		after = o.head.LogLength - maxRemembered
	}
	for ; after < o.head.LogLength; after += store.MaxPage {
		entries, err := tx.Log(store.LogQuery{After: after})
		if err != nil {
			return err
		}
		if err := o.readCertificates(tx, entries); err != nil {
			return err
		}
		if err := o.readValues(tx, entries); err != nil {
			return err
		}
	}
	return nil
}

func (o *observation) readCertificates(tx *store.Tx, entries []*store.Entry) error {
	entries = slices.DeleteFunc(slices.Clone(entries), func(e *store.Entry) bool {
		return e.Action != store.ActionRevoke && e.Action != store.ActionHold && e.Action != store.ActionRelease
	})
	rows, err := tx.ByID(xslices.Map(entries, func(e *store.Entry) uint64 { return e.Certificate })...)
	if err != nil {
		return err
	}
	for i, e := range entries {
		o.changes = append(o.changes, seenChange{entry: e, certificate: rows[i]})
	}
	return nil
}

func (o *observation) readValues(tx *store.Tx, entries []*store.Entry) error {
	for _, e := range entries {
		if !changesProgramValue(e) {
			continue
		}
		change, err := readValueChange(tx, e)
		if err != nil {
			return err
		}
		o.changes = append(o.changes, change)
	}
	return nil
}

// changesProgramValue reports whether a log entry is about a value of a program
// that uses the engine, such as an account of dlmscad.
func changesProgramValue(e *store.Entry) bool {
	if e.Action != store.ActionSet && e.Action != store.ActionDelete {
		return false
	}
	return !slices.Contains([]string{records.SettingsSpace, records.RequestSpace, records.TemplateSpace, records.CRLSpace, records.LateSpace}, e.Space)
}

// readValueChange returns the present state of the value that a log entry is about.
func readValueChange(tx *store.Tx, e *store.Entry) (seenChange, error) {
	value, err := tx.Value(e.Space, e.Name)
	if errors.Is(err, store.ErrNotFound) {
		return seenChange{entry: e, deleted: true}, nil
	}
	return seenChange{entry: e, value: value}, err
}
