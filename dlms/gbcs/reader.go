package gbcs

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/crypto/cryptobyte"
	"golang.org/x/crypto/cryptobyte/asn1"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/systitle"
)

// maxListSize limits the items of each list in a payload. A device has about a dozen cells.
const maxListSize = 64

// A reader takes ASN.1 values from the front of a payload. It shares its first error with
// the readers of the values inside it. After an error, every method returns zero.
type reader struct {
	rest cryptobyte.String
	err  *error
}

func (r *reader) failf(format string, args ...any) {
	if *r.err == nil {
		*r.err = fmt.Errorf(format, args...)
	}
}

func (r *reader) expect(ok bool, field string) {
	if !ok {
		r.failf("%s is missing or malformed", field)
	}
}

func (r *reader) next(tag asn1.Tag) bool { return *r.err == nil && r.rest.PeekASN1Tag(tag) }

func (r *reader) end(field string) {
	if !r.rest.Empty() {
		r.failf("%s has %d bytes after its last field", field, len(r.rest))
	}
}

// content accepts a length that is not in its shortest form, as the responses of the
// DCC's reference data have it. A-XDR writes lengths as BER does.
func (r *reader) content(tag asn1.Tag, field string) []byte {
	if !r.next(tag) {
		r.expect(false, field)
		return nil
	}
	element := axdr.NewReader(r.rest[1:])
	content := element.Octets(field)
	r.expect(element.Err() == nil, field)
	r.rest = element.Rest()
	return content
}

// element returns a whole SEQUENCE, with its tag and its length in DER.
func (r *reader) element(field string) []byte {
	return der.Sequence(r.content(asn1.SEQUENCE, field))
}

// structure calls read for the fields of a constructed value, which must read them all.
func (r *reader) structure(tag asn1.Tag, field string, read func(*reader)) {
	inner := &reader{rest: r.content(tag, field), err: r.err}
	read(inner)
	inner.end(field)
}

func (r *reader) sequence(field string, read func(*reader)) { r.structure(asn1.SEQUENCE, field, read) }

// list calls read until a constructed value has no more items.
func (r *reader) list(tag asn1.Tag, field string, read func(*reader)) {
	r.structure(tag, field, func(items *reader) {
		for n := 0; !items.rest.Empty() && *r.err == nil; n++ {
			if n == maxListSize {
				r.failf("%s has more than %d items", field, maxListSize)
				return
			}
			read(items)
		}
	})
}

// integer reads a value from 0 to most, under any tag.
func (r *reader) integer(tag asn1.Tag, field string, most uint64) (n uint64) {
	element := cryptobyte.String(der.Element(asn1.INTEGER, r.content(tag, field)))
	r.expect(element.ReadASN1Integer(&n) && n <= most, field)
	if *r.err != nil {
		return 0
	}
	return n
}

func (r *reader) counter(tag asn1.Tag, field string) uint64 { return r.integer(tag, field, maxCounter) }

func (r *reader) role() Role { return Role(r.integer(asn1.INTEGER, "a role", math.MaxUint8)) }

func (r *reader) usage() cert.KeyUsage {
	flags, ok := der.ParseFlags(r.content(asn1.BIT_STRING, "a key usage"))
	r.expect(ok, "a key usage")
	return cert.KeyUsage(flags)
}

// cellOf reads the key usage and the optional cell usage of a role's cell.
func (r *reader) cellOf(role Role) Cell {
	cell := Cell{Role: role, Usage: r.usage()}
	if r.next(asn1.INTEGER) {
		cell.TopUp = r.integer(asn1.INTEGER, "a cell's usage", topUpCell) == topUpCell
	}
	return cell
}

func (r *reader) cell(tag asn1.Tag) (cell Cell) {
	r.structure(tag, "a cell", func(r *reader) { cell = r.cellOf(r.role()) })
	return cell
}

// topUpFloor reads an optional list of special counters.
func (r *reader) topUpFloor(tag asn1.Tag) (floor *uint64) {
	if !r.next(tag) {
		return nil
	}
	r.structure(tag, "the special floors", func(r *reader) {
		r.sequence("the floor for top-ups", func(r *reader) {
			r.integer(asn1.INTEGER, "the kind of a special floor", topUpSequence)
			floor = new(r.counter(asn1.INTEGER, "the floor for top-ups"))
		})
	})
	return floor
}

func (r *reader) floors(tag asn1.Tag) (floors []Floor) {
	r.list(tag, "the list of floors", func(r *reader) {
		r.sequence("a floor", func(r *reader) {
			floors = append(floors, Floor{Role: r.role(), Counter: r.counter(asn1.INTEGER, "a floor"), TopUp: r.topUpFloor(asn1.SEQUENCE)})
		})
	})
	return floors
}

func (r *reader) credential() *Credential {
	holder, err := systitle.FromBytes(r.content(asn1.OCTET_STRING, "a party's identifier"))
	r.expect(err == nil, "a party's identifier")
	return &Credential{Holder: holder, KeyID: r.content(asn1.OCTET_STRING, "a key identifier")}
}

func (r *reader) time(field string) time.Time {
	r.expect(r.next(asn1.GeneralizedTime), field)
	t, _, ok := der.ReadTime(&r.rest)
	r.expect(ok && !t.IsZero(), field)
	return t
}

func (r *reader) certificate() *cert.Certificate {
	certificate, err := cert.Parse(r.element("a certificate"))
	if err != nil {
		r.failf("a certificate: %w", err)
	}
	return certificate
}
