package ca

import (
	"bytes"
	"context"
	"fmt"
	"math/big"
	"slices"

	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Selector names certificates by one of its first three fields. The other fields
// narrow the selection. A Title together with a Serial or Certificate is a
// cross-check: the selector names that one certificate, and is refused if it
// belongs to another holder.
type Selector struct {
	Serial      cert.Serial       `json:"serial,omitzero"`
	Certificate *cert.Certificate `json:"certificate,omitempty"`
	Title       *systitle.Title   `json:"title,omitempty"` // alone, all certificates of that system title

	CA      string           `json:"ca,omitempty"` // needed where adopted CAs share a serial
	Profile profiles.Profile `json:"profile,omitempty"`

	// Unlabelled says that the Serial or Title came as bare hex digits. The
	// selector is then refused as [Ambiguous] if the same digits are on record
	// both as a serial and as a system title.
	Unlabelled bool `json:"unlabelled,omitempty"`
}

func (s Selector) hasSerial() bool { return s.serial() != (cert.Serial{}) }

// alternative returns the selector that takes the digits of an unlabelled
// serial for a system title, or the reverse.
func (s Selector) alternative() (other Selector, ok bool) {
	other = Selector{CA: s.CA, Profile: s.Profile}
	switch {
	case !s.Unlabelled || s.Certificate != nil || s.hasSerial() == (s.Title != nil):
		return other, false
	case s.Title != nil:
		other.Serial = cert.SerialFromBytes(append([]byte{0}, s.Title[:]...))
		return other, true
	}
	title, err := systitle.Parse(fmt.Sprintf("%016s", s.Serial.String()))
	other.Title = &title
	return other, err == nil
}

func (s Selector) serial() cert.Serial {
	if s.Certificate != nil {
		return s.Certificate.Serial()
	}
	return s.Serial
}

func (s Selector) describe() string {
	what := "certificate"
	if s.Profile != "" {
		what = s.Profile.String() + " certificate"
	}
	if s.CA != "" {
		what += fmt.Sprintf(" from CA %.64q", s.CA)
	}
	if s.Title != nil && !s.hasSerial() {
		return fmt.Sprintf("%s for the system title %v", what, *s.Title)
	}
	if s.Certificate != nil {
		return fmt.Sprintf("such %s (serial %v, issuer %v)", what, s.serial(), s.Certificate.Issuer())
	}
	return fmt.Sprintf("%s with the serial %v", what, s.Serial)
}

// Find returns the certificates that a selector names, oldest first. If there are
// none, it returns a [NotFound] refusal.
func (p *PKI) Find(ctx context.Context, s Selector) (list []Record, err error) {
	err = p.store.View(ctx, func(tx *store.Tx) error {
		found, err := p.lookUpWithin(tx, scopeOf(ctx), s)
		if err != nil {
			return err
		}
		cas, err := p.reader.Read(tx)
		if err != nil {
			return err
		}
		for _, r := range found[0] {
			list = append(list, toRecordWithCAs(cas, r, p.now()))
		}
		return nil
	})
	return list, err
}

// lookUp returns the records of each selector. It refuses a selector that has
// none.
func (p *PKI) lookUp(tx *store.Tx, selectors ...Selector) ([][]*store.Certificate, error) {
	return p.lookUpWithin(tx, nil, selectors...)
}

// lookUpWithin is like lookUp, but ignores the records outside a scope.
func (p *PKI) lookUpWithin(tx *store.Tx, scope Scope, selectors ...Selector) ([][]*store.Certificate, error) {
	var others []Selector
	for _, s := range selectors {
		if !s.hasSerial() && s.Title == nil {
			return nil, refusal.New(BadRequest, "name either a serial, a certificate or a system title")
		}
		if other, ok := s.alternative(); ok {
			others = append(others, other)
		}
	}
	match, err := p.matcher(tx, scope, slices.Concat(selectors, others))
	if err != nil {
		return nil, err
	}
	found := make([][]*store.Certificate, len(selectors))
	for i, s := range selectors {
		found[i] = match(s)
		if found[i] == nil {
			return nil, p.notFound(tx, scope, s)
		}
		if other, ok := s.alternative(); ok && match(other) != nil {
			return nil, refusal.WithFix(refusal.New(Ambiguous, "the same digits name a %s and a %s", s.describe(), other.describe()),
				"say whether a serial or a system title is meant")
		}
		if s.hasSerial() && s.Title != nil {
			found[i], err = keepTitle(found[i], *s.Title)
			if err != nil {
				return nil, err
			}
		}
	}
	return found, nil
}

// matcher reads what the selectors could name, in one query for each index. It
// returns the function that gives the records of any one of them.
func (p *PKI) matcher(tx *store.Tx, scope Scope, selectors []Selector) (func(Selector) []*store.Certificate, error) {
	var serials []cert.Serial
	var titles []systitle.Title
	for _, s := range selectors {
		if s.hasSerial() {
			serials = append(serials, s.serial())
		} else {
			titles = append(titles, *s.Title)
		}
	}
	bySerial, err := tx.BySerials(serials...)
	if err != nil {
		return nil, err
	}
	byTitle, err := tx.ByTitles(titles...)
	if err != nil {
		return nil, err
	}
	return func(s Selector) (found []*store.Certificate) {
		candidates := bySerial[s.serial()]
		if !s.hasSerial() {
			candidates = byTitle[*s.Title]
		}
		for _, r := range candidates {
			if s.CA != "" && s.CA != r.CA || s.Profile != "" && s.Profile != r.Profile || !scope.includes(r, p.now()) {
				continue
			}
			if s.Certificate == nil || p.isRecordOf(tx, r, s.Certificate) {
				found = append(found, r)
			}
		}
		return found
	}, nil
}

// keepTitle returns those of a serial's records that belong to a system title.
func keepTitle(rows []*store.Certificate, title systitle.Title) ([]*store.Certificate, error) {
	first := rows[0]
	rows = slices.DeleteFunc(rows, func(r *store.Certificate) bool { return !r.HasTitle || r.Title != title })
	if len(rows) == 0 {
		return nil, refusal.WithFix(refusal.New(WrongTitle, "certificate %v belongs to %s, not to %v", first.Serial, records.DescribeHolder(first), title),
			"check that the serial is the certificate's, and not the meter's own serial number")
	}
	return rows, nil
}

// notFound refuses a selector that names nothing. Serials are hex, but step and
// cfssl print them in decimal, so the hint says if the digits match a record when they
// are read as decimal.
func (p *PKI) notFound(tx *store.Tx, scope Scope, s Selector) error {
	refused := refusal.Suggest(refusal.New(NotFound, "the PKI has no %s", s.describe()), hint.ListCertificates)
	other, hasOther := s.alternative()
	readings := []Selector{}
	if hasOther {
		readings = append(readings, other)
	}
	number, isDecimal := new(big.Int).SetString(s.Serial.String(), 10)
	decimal := Selector{CA: s.CA, Profile: s.Profile}
	if isDecimal {
		decimal.Serial = cert.SerialFromBytes(append([]byte{0}, number.Bytes()...))
		readings = append(readings, decimal)
	}
	match, err := p.matcher(tx, scope, readings)
	switch {
	case err != nil:
		return err
	case isDecimal && match(decimal) != nil:
		return refusal.WithFix(refused, "serials are read as hex; %v in decimal is the serial %v, which is on record", number, decimal.Serial)
	case hasOther && match(other) != nil:
		return refusal.WithFix(refused, "it has a %s: say whether a serial or a system title is meant", other.describe())
	}
	return refused
}

// isRecordOf reports whether c is r's certificate, and not another with the same
// serial. The signature is not compared, because ECDSA lets anyone derive a second
// valid one.
func (p *PKI) isRecordOf(tx *store.Tx, r *store.Certificate, c *cert.Certificate) bool {
	if r.DER != nil {
		stored, err := cert.Parse(r.DER)
		return err == nil && bytes.Equal(stored.RawTBS(), c.RawTBS())
	}
	cas, err := p.reader.Read(tx) // a failure also fails the transaction
	return err == nil && cas.Find(r.CA).Key != nil && c.CheckSignature(cas.Find(r.CA).Key) == nil
}

// lookUpOne is lookUp for a selector that must name exactly one record.
func (p *PKI) lookUpOne(tx *store.Tx, s Selector) (*store.Certificate, error) {
	found, err := p.lookUp(tx, s)
	if err != nil {
		return nil, err
	}
	return found[0][0], checkOne(s, found[0])
}

// checkOne refuses a selector that has matched more than one record.
func checkOne(s Selector, rows []*store.Certificate) error {
	switch {
	case len(rows) == 1:
		return nil
	case !s.hasSerial():
		return refusal.WithFix(refusal.New(Ambiguous, "there is more than one %s", s.describe()), "name one by its serial")
	}
	return refusal.Suggest(refusal.New(Ambiguous, "CA %q and CA %q both have a %s", rows[0].CA, rows[1].CA, s.describe()), hint.NameIssuerOfSerial)
}

// Chain returns the certificate of the named CA, and of those above it up to
// the root. Without a name it begins with the one active Sub-CA.
func (p *PKI) Chain(ctx context.Context, name string) (chain []*cert.Certificate, err error) {
	a, err := p.authority(ctx, name)
	if err != nil {
		return nil, err
	}
	if a.Cert == nil {
		return nil, a.CheckHasKey()
	}
	for ; a != nil && a.Cert != nil && !slices.Contains(chain, a.Cert); a = a.ParentCA {
		chain = append(chain, a.Cert)
	}
	return chain, nil
}
