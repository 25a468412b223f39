package store

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// An Action is what a log entry records.
type Action string

// The actions. Later versions may add more.
const (
	ActionIssue   Action = "issue"
	ActionAdopt   Action = "adopt"
	ActionConfirm Action = "confirm" // from Pending to Valid
	ActionReopen  Action = "reopen"  // from Valid to Pending
	ActionHold    Action = "hold"
	ActionRelease Action = "release"
	ActionRevoke  Action = "revoke"
	ActionCA      Action = "ca"
	ActionCRL     Action = "crl"
	ActionSet     Action = "set"
	ActionDelete  Action = "delete"
	ActionNote    Action = "note"
)

// An Entry is one line of the log. The methods that change the store write
// them, so there is no change without one.
type Entry struct {
	Seq    uint64 // counts the entries from 1
	Time   time.Time
	Actor  string
	Action Action

	CA          string
	Certificate uint64 // its ID, or 0
	Serial      cert.Serial
	Space, Name string // of a value
	Detail      string // for people, such as a reason or a CRL's number

	Digest [sha256.Size]byte // of the record as the change left it, or zero
	Hash   [sha256.Size]byte // of the entry before and of all the above

	previous uint64 // the last entry about the same record
}

// fields returns all but the hash.
func (e *Entry) fields() storedriver.Fields {
	return make(storedriver.Fields, 0, 160).Int(e.Seq).Time(e.Time).Text(e.Actor).Text(string(e.Action)).
		Text(e.CA).Int(e.Certificate).Bytes(e.Serial.Bytes()).Text(e.Space).Text(e.Name).
		Text(e.Detail).Int(e.previous).Bytes(optional(e.Digest[:]))
}

func readEntry(row storedriver.Row) *Entry {
	r := row.Fields().Reader()
	e := &Entry{Seq: r.Int(), Time: r.Time(), Actor: r.Text(), Action: Action(r.Text()),
		CA: r.Text(), Certificate: r.Int(), Serial: cert.SerialFromBytes(r.Bytes()), Space: r.Text(), Name: r.Text(),
		Detail: r.Text(), previous: r.Int()}
	copy(e.Digest[:], r.Bytes())
	copy(e.Hash[:], r.Bytes())
	return e
}

func chainHash(before digest, fields storedriver.Fields) digest {
	var buf [256]byte
	return sha256.Sum256(append(append(buf[:0], before[:]...), fields...))
}

// nextSeq is the number of the next log entry.
func (tx *Tx) nextSeq() uint64 { return tx.head.logLength + 1 }

// chainEntry returns the row that makes e the next entry, about a record if there is one.
func (tx *Tx) chainEntry(e *Entry, record storedriver.Row) storedriver.Row {
	e.Seq = tx.nextSeq()
	e.Time = tx.now
	if record != nil {
		e.Digest = sha256.Sum256(record.Fields())
	}
	f := e.fields()
	tx.head.logLength = e.Seq
	tx.head.logHash = chainHash(tx.head.logHash, f)
	return f.Bytes(tx.head.logHash[:]).Seal()
}

// Note logs an event that changes no record, such as a restore.
func (tx *Tx) Note(actor, text string) error {
	if err := cmp.Or(checkNames("an actor", actor), checkTexts(text)); err != nil {
		return err
	}
	return tx.append(storedriver.Log, tx.chainEntry(&Entry{Actor: actor, Action: ActionNote, Detail: text}, nil))
}

// A LogQuery selects one page of the log.
type LogQuery struct {
	Newest bool   // newest first, not oldest
	After  uint64 // the Seq with which the page before ended
	Limit  int    // at most, and by default, MaxPage
}

// Log returns a page of the log. A page that is shorter than the limit is the last.
func (tx *Tx) Log(q LogQuery) (page []*Entry, err error) {
	r := storedriver.Range{Reverse: q.Newest, Limit: pageLimit(q.Limit)}
	if q.After > 0 {
		r.After = idKey(min(q.After, tx.nextSeq()))
	}
	err = tx.scan(storedriver.Log, r, func(row storedriver.Row) error {
		page = append(page, readEntry(row))
		return nil
	})
	if err == nil {
		err = tx.checkLogPage(page, r)
	}
	return page, cmp.Or(err, tx.err)
}

// EachEntry visits the log's entries, a page at a time, as [Store.EachCertificate] does.
func (s *Store) EachEntry(ctx context.Context, q LogQuery, visit func(*Entry) error) error {
	return eachPage(ctx, s, q.Limit, visit, func(tx *Tx, limit int) (page []*Entry, err error) {
		q.Limit = limit
		page, err = tx.Log(q)
		if len(page) > 0 {
			q.After = page[len(page)-1].Seq
		}
		return page, err
	})
}

// History returns the log's entries about one certificate, oldest first.
func (tx *Tx) History(id uint64) (entries []*Entry, err error) {
	found, err := tx.ByID(id)
	if err != nil {
		return nil, err
	}
	for seq := found[0].logSeq; seq != 0; {
		rows, err := tx.get(storedriver.Log, idKey(seq))
		if err != nil {
			return nil, err
		}
		if rows[0] == nil {
			return nil, tx.damaged("log entry %d is missing", seq)
		}
		e := readEntry(rows[0])
		if e.Certificate != id || e.previous >= seq {
			return nil, tx.damaged("log entry %d is not in the history of certificate record %d", seq, id)
		}
		entries = append(entries, e)
		seq = e.previous
	}
	slices.Reverse(entries)
	return entries, tx.err
}

// checkLogPage makes sure that a page of the log has no gap and does not end early.
func (tx *Tx) checkLogPage(page []*Entry, r storedriver.Range) error {
	total := tx.head.logLength
	next := int64(r.After.Reader().Int()) + 1
	step := int64(1)
	if r.Reverse {
		next -= 2
		step = -1
		if r.After == nil {
			next = int64(total)
		}
	}
	for i := 0; i < r.Limit && next >= 1 && next <= int64(total); i++ {
		if i >= len(page) || page[i].Seq != uint64(next) {
			return tx.damaged("log entry %d is missing", next)
		}
		next += step
	}
	return nil
}
