package store

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// A State is the stored state of a certificate. Expiry is not a state: it follows from NotAfter.
type State string

// The states.
const (
	Pending State = "pending" // issued, but the meter has not confirmed its import
	Valid   State = "valid"
	OnHold  State = "on-hold"
	Revoked State = "revoked" // final
)

var states = []State{Pending, Valid, OnHold, Revoked}

// Listed reports whether a certificate in this state belongs on a CRL.
func (s State) Listed() bool { return s == OnHold || s == Revoked }

// A Revocation is what a CRL says of a revoked or held certificate.
type Revocation struct {
	Time         time.Time
	Reason       cert.Reason
	InvalidSince time.Time // the invalidity date, or zero
}

// A Certificate is the record of one certificate.
type Certificate struct {
	ID     uint64 // counts the records from 1, in the order of adding
	CA     string // the issuer's name in this store
	Serial cert.Serial

	DER     []byte // nil for an adopted index line without its certificate
	Subject string // the subject as text, for when DER is nil

	HasTitle bool
	Title    systitle.Title
	Role     string           // the UK SMKI role, or ""
	Key      keys.Fingerprint // zero if unknown

	Profile        profiles.Profile // "" if it follows none
	Template       string
	TemplateDigest [sha256.Size]byte

	Lot  string // the name of its production lot or order, or ""
	Note string // free text, or ""

	// RequestedValidity is zero unless it replaced the template's. It is kept to the second.
	RequestedValidity time.Duration

	NotBefore, NotAfter time.Time
	Recorded            time.Time // zero means now, when adding

	State      State
	Revocation Revocation // zero unless State is Listed
	Adopted    bool       // imported from another CA's records, so the engine's rules may not hold for it

	logSeq uint64 // the entry of its last change
}

// optional leaves an all-zero digest out.
func optional(d []byte) []byte {
	if digest(d) == (digest{}) {
		return nil
	}
	return d
}

func (c *Certificate) row() storedriver.Row {
	title := ""
	if c.HasTitle {
		title = c.Title.String()
	}
	f := make(storedriver.Fields, 0, 224+len(c.DER)+len(c.Lot)+len(c.Note))
	f = f.Int(c.ID).Text(c.CA).Bytes(c.Serial.Bytes()).Text(title).Bytes(optional(c.Key[:])).
		Text(string(c.State)).Text(string(c.Profile)).Time(c.NotAfter).Time(c.NotBefore).Time(c.Recorded).
		Text(c.Role).Text(c.Template).Bytes(optional(c.TemplateDigest[:]))
	f = c.Revocation.append(f).Bool(c.Adopted).Int(c.logSeq).Text(c.Subject).Bytes(c.DER)
	optional := make(storedriver.Fields, 0, 64).Text(c.Lot).Text(c.Note).Int(uint64(c.RequestedValidity / time.Second))
	return f.Optional(optional).Seal()
}

func (r Revocation) append(f storedriver.Fields) storedriver.Fields {
	return f.Time(r.Time).Int(uint64(r.Reason)).Time(r.InvalidSince)
}

func readRevocation(r *storedriver.Reader) Revocation {
	return Revocation{Time: r.Time(), Reason: cert.Reason(r.Int()), InvalidSince: r.Time()}
}

func (tx *Tx) readCertificate(row storedriver.Row) *Certificate {
	r := row.Fields().Reader()
	c := &Certificate{ID: r.Int(), CA: r.Text(), Serial: cert.SerialFromBytes(r.Bytes())}
	if title := r.Bytes(); title != nil {
		c.HasTitle = c.Title.UnmarshalText(title) == nil
		if !c.HasTitle {
			_ = tx.damaged("certificate record %d has a malformed system title", c.ID)
		}
	}
	copy(c.Key[:], r.Bytes())
	c.State = State(r.Text())
	c.Profile = profiles.Profile(r.Text())
	c.NotAfter = r.Time()
	c.NotBefore = r.Time()
	c.Recorded = r.Time()
	c.Role = r.Text()
	c.Template = r.Text()
	copy(c.TemplateDigest[:], r.Bytes())
	c.Revocation = readRevocation(r)
	c.Adopted = r.Bool()
	c.logSeq = r.Int()
	c.Subject = r.Text()
	c.DER = bytes.Clone(r.Bytes())
	c.Lot = r.Text()
	c.Note = r.Text()
	c.RequestedValidity = time.Duration(r.Int()) * time.Second
	return c
}

// The limits on a certificate and its serial. RFC 5280 allows a serial 20
// bytes, but adopted CAs have not always kept to that.
const (
	maxDER    = 1 << 20
	maxSerial = 128
)

func (c *Certificate) validate() error {
	if n := c.Serial.Len(); n == 0 || n > maxSerial {
		return fmt.Errorf("a serial must have 1 to %d bytes", maxSerial)
	}
	if c.RequestedValidity < 0 {
		return errors.New("a requested validity must not be negative")
	}
	if len(c.DER) > maxDER {
		return fmt.Errorf("a certificate may have %d bytes, not %d", maxDER, len(c.DER))
	}
	return cmp.Or(checkTexts(c.Subject, c.Role, string(c.Profile), c.Template), label.CheckLot(c.Lot), label.CheckNote(c.Note),
		checkTimes(c.NotBefore, c.NotAfter, c.Recorded), checkState(c.State, c.Revocation))
}

func checkState(s State, r Revocation) error {
	switch {
	case !slices.Contains(states, s):
		return fmt.Errorf("%q is not a state", string(s))
	case s.Listed() && r.Time.IsZero():
		return fmt.Errorf("the state %s needs a time of revocation", s)
	case !s.Listed() && r != Revocation{}:
		return fmt.Errorf("the state %s cannot have a revocation", s)
	}
	return checkTimes(r.Time, r.InvalidSince)
}

// An Addition is a new certificate, and who asked for it.
type Addition struct {
	Actor       string
	Certificate *Certificate
}

// AddCertificates records certificates in the order given, and sets their ID
// and Recorded. Each needs a CA that is in the store, and a serial which that
// CA has not used. One call for many is much cheaper than many calls.
func (tx *Tx) AddCertificates(additions ...Addition) error {
	if err := tx.checkAdditions(additions); err != nil {
		return err
	}
	rows := make([]storedriver.Row, len(additions))
	entries := make([]storedriver.Row, len(additions))
	added := make([]*Certificate, len(additions))
	var listed crlChanges
	for i, a := range additions {
		c := a.Certificate
		added[i] = c
		tx.head.certificates++
		c.ID = tx.head.certificates
		c.logSeq = 0
		if c.Recorded.IsZero() {
			c.Recorded = tx.now
		}
		action := ActionIssue
		if c.Adopted {
			action = ActionAdopt
		}
		rows[i], entries[i] = tx.logCertificate(a.Actor, action, c)
		tx.count(c, +1)
		listed.add(c)
	}
	if err := tx.append(storedriver.Certificates, rows...); err != nil {
		return err
	}
	if err := tx.indexAdded(added); err != nil {
		return err
	}
	if err := tx.append(storedriver.Log, entries...); err != nil {
		return err
	}
	return tx.writeRevocations(&listed)
}

func (tx *Tx) checkAdditions(additions []Addition) error {
	type name struct {
		ca     string
		serial cert.Serial
	}
	names := make(map[name]bool, len(additions))
	serials := make([][]byte, len(additions))
	for i, a := range additions {
		c := a.Certificate
		if err := cmp.Or(checkNames("an actor", a.Actor), c.validate()); err != nil {
			return fmt.Errorf("certificate %s: %w", c.Serial, err)
		}
		if _, err := tx.ca(c.CA); err != nil {
			return err
		}
		if names[name{c.CA, c.Serial}] {
			return conflict("CA %q would use serial %s twice", c.CA, c.Serial)
		}
		names[name{c.CA, c.Serial}] = true
		serials[i] = c.Serial.Bytes()
	}
	used, err := tx.find(storedriver.ColSerial, serials)
	for _, c := range used {
		if names[name{c.CA, c.Serial}] {
			return conflict("CA %q has used serial %s already", c.CA, c.Serial)
		}
	}
	return err
}

// logCertificate returns a changed certificate's row and its log entry.
func (tx *Tx) logCertificate(actor string, action Action, c *Certificate) (row, entry storedriver.Row) {
	e := Entry{Actor: actor, Action: action, CA: c.CA, Certificate: c.ID, Serial: c.Serial, previous: c.logSeq}
	switch {
	case c.State.Listed():
		e.Detail = c.Revocation.Reason.String()
	case c.State == Pending:
		e.Detail = string(Pending)
	}
	c.logSeq = tx.nextSeq()
	row = c.row()
	return row, tx.chainEntry(&e, row)
}

// A Change is a certificate's new state, and who asked for it.
type Change struct {
	Actor      string
	ID         uint64
	State      State
	Revocation Revocation // if State is Listed
}

// ChangeStates makes changes in the order given. A revoked certificate stays
// revoked, though its Revocation may be corrected. A change that would alter
// nothing is skipped.
func (tx *Tx) ChangeStates(changes ...Change) error {
	now, err := tx.checkChanges(changes)
	if err != nil {
		return err
	}
	var entries []storedriver.Row
	var listed crlChanges
	var changed []*Certificate
	rows := map[uint64]storedriver.Row{}
	for _, change := range changes {
		c := now[change.ID]
		r := change.Revocation
		r.Time = truncateToSecond(r.Time)
		r.InvalidSince = truncateToSecond(r.InvalidSince)
		if c.State == change.State && c.Revocation == r {
			continue
		}
		action := actionOf(c.State, change.State)
		tx.count(c, -1)
		listed.remove(c)
		c.State = change.State
		c.Revocation = r
		tx.count(c, +1)
		listed.add(c)
		row, entry := tx.logCertificate(change.Actor, action, c)
		rows[c.ID] = row
		changed = append(changed, c)
		entries = append(entries, entry)
	}
	if err := tx.put(storedriver.Certificates, slices.Collect(maps.Values(rows))...); err != nil {
		return err
	}
	if err := tx.indexStates(changed, tx.head.certificates); err != nil {
		return err
	}
	if err := tx.append(storedriver.Log, entries...); err != nil {
		return err
	}
	return tx.writeRevocations(&listed)
}

// checkChanges returns the certificates that the changes name.
func (tx *Tx) checkChanges(changes []Change) (map[uint64]*Certificate, error) {
	ids := make([]uint64, len(changes))
	for i, change := range changes {
		ids[i] = change.ID
	}
	found, err := tx.ByID(ids...)
	if err != nil {
		return nil, err
	}
	now := make(map[uint64]*Certificate, len(found))
	final := map[uint64]bool{}
	for i, change := range changes {
		c := found[i]
		if err := cmp.Or(checkNames("an actor", change.Actor), checkState(change.State, change.Revocation)); err != nil {
			return nil, fmt.Errorf("certificate %s: %w", c.Serial, err)
		}
		if change.State != Revoked && (c.State == Revoked || final[c.ID]) {
			return nil, conflict("certificate %s is revoked, and that is final", c.Serial)
		}
		now[c.ID] = c
		final[c.ID] = change.State == Revoked
	}
	return now, nil
}

func actionOf(from, to State) Action {
	switch {
	case to == Revoked:
		return ActionRevoke
	case to == OnHold:
		return ActionHold
	case from == OnHold:
		return ActionRelease
	case to == Valid:
		return ActionConfirm
	}
	return ActionReopen
}
