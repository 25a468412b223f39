// Package apdu reads and writes the unprotected APDUs of DLMS/COSEM with
// logical name referencing: the association's (ACSE), GET, SET and ACTION, and
// the block transfers that split them, for both client and meter.
package apdu

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

// The first byte of each APDU.
const (
	TagInitiateRequest  = 0x01
	TagInitiateResponse = 0x08
	TagServiceError     = 0x0E
	TagAARQ             = 0x60
	TagAARE             = 0x61
	TagRLRQ             = 0x62
	TagRLRE             = 0x63
	TagException        = 0xD8
	TagGeneralBlock     = 0xE0
)

// A Context is the last arc of an application context name.
type Context byte

// The contexts with logical name referencing.
const (
	PlainContext    Context = 1
	CipheredContext Context = 3
)

// The object identifiers 2.16.756.5.8.1 and 2.16.756.5.8.2.
const (
	contextArc   = "\x60\x85\x74\x05\x08\x01"
	mechanismArc = "\x60\x85\x74\x05\x08\x02"
)

// BER tags.
const (
	berInteger    = 0x02
	berOctets     = 0x04
	berOID        = 0x06
	berCharstring = 0x80

	fieldContext    = 0xA1
	fieldResult     = 0xA2
	fieldDiagnostic = 0xA3
	fieldUserID     = 0xA9 // calling-AE-invocation-id
	fieldUser       = 0xBE
	fieldReason     = 0x80

	sourceUser     = 0xA1
	sourceProvider = 0xA2
)

// A Party holds the fields that describe the sender of an AARQ or an AARE.
type Party struct {
	Context     Context
	Title       []byte // AP-title
	Certificate []byte // AE-qualifier
	Mechanism   byte   // 0 for none
	Value       []byte // password or challenge
	User        []byte // the xDLMS APDU inside, often protected
}

// partyTags are the fields of a Party, which AARQ and AARE number differently.
type partyTags struct{ title, certificate, requirements, mechanism, value byte }

var (
	callingTags    = partyTags{0xA6, 0xA7, 0x8A, 0x8B, 0xAC}
	respondingTags = partyTags{0xA4, 0xA5, 0x88, 0x89, 0xAA}
)

func tlv(tag byte, content ...[]byte) []byte {
	return axdr.AppendOctets([]byte{tag}, bytes.Join(content, nil))
}

// explicit encodes a field with an explicit BER tag. It returns nil for empty content.
func explicit(outer, inner byte, content []byte) []byte {
	if len(content) == 0 {
		return nil
	}
	return tlv(outer, tlv(inner, content))
}

func (p Party) marshal(tag byte, tags partyTags, outcome, userID []byte) []byte {
	var authentication []byte
	if p.Mechanism != 0 {
		authentication = append(tlv(tags.requirements, []byte{0x07, 0x80}),
			tlv(tags.mechanism, []byte(mechanismArc), []byte{p.Mechanism})...)
	}
	return tlv(tag,
		explicit(fieldContext, berOID, append([]byte(contextArc), byte(p.Context))),
		outcome,
		explicit(tags.title, berOctets, p.Title),
		explicit(tags.certificate, berOctets, p.Certificate),
		explicit(fieldUserID, berInteger, userID),
		authentication,
		explicit(tags.value, berCharstring, p.Value),
		explicit(fieldUser, berOctets, p.User))
}

// fields are the members of an ACSE APDU by tag, with the first error in any.
type fields struct {
	byTag map[byte][]byte
	err   error
}

func readFields(b []byte, tag byte) *fields {
	outer := expect(b, tag)
	r := axdr.NewReader(outer.Octets("content"))
	f := &fields{byTag: map[byte][]byte{}, err: outer.End()}
	f.readAll(r, nil)
	return f
}

// readFieldsByInnerLengths reads an AARE whose outer lengths may be wrong, as
// those of the Elster EK240 are.
func readFieldsByInnerLengths(b []byte) *fields {
	r := expect(b, TagAARE)
	r.Length("length")
	f := &fields{byTag: map[byte][]byte{}}
	f.readAll(r, []byte{fieldContext, fieldResult, fieldDiagnostic, fieldUser,
		respondingTags.title, respondingTags.certificate, respondingTags.value})
	return f
}

// readAll reads the fields that r holds. For the tags in byInnerLength, it uses
// the length of the one value inside the field, and ignores the field's own.
func (f *fields) readAll(r *axdr.Reader, byInnerLength []byte) {
	for r.Len() > 0 {
		tag := r.Byte("tag")
		name := fmt.Sprintf("field %02X", tag)
		if _, twice := f.byTag[tag]; twice {
			r.Failf("%s occurs twice", name)
		}
		if !slices.Contains(byInnerLength, tag) {
			f.byTag[tag] = r.Octets(name)
			continue
		}
		r.Length(name)
		innerTag := r.Byte(name)
		f.byTag[tag] = tlv(innerTag, r.Octets(name))
	}
	f.fail(r.End())
}

func (f *fields) fail(err error) {
	if f.err == nil {
		f.err = err
	}
}

// unwrap returns the tag and content of the one value in b.
func (f *fields) unwrap(name string, b []byte) (byte, []byte) {
	r := axdr.NewReader(b)
	tag := r.Byte(name)
	content := r.Octets(name)
	f.fail(r.End())
	return tag, content
}

func (f *fields) optional(name string, tag byte) (content []byte) {
	if b, ok := f.byTag[tag]; ok {
		_, content = f.unwrap(name, b)
	}
	return content
}

// lastByte returns the one byte that follows prefix in b.
func (f *fields) lastByte(name string, b []byte, prefix string) byte {
	if len(b) != len(prefix)+1 || string(b[:len(prefix)]) != prefix {
		f.fail(fmt.Errorf("%s is missing or not of DLMS/COSEM", name))
		return 0
	}
	return b[len(prefix)]
}

func (f *fields) party(tags partyTags) Party {
	p := Party{
		Context:     Context(f.lastByte("application-context-name", f.optional("application-context-name", fieldContext), contextArc)),
		Title:       f.optional("AP-title", tags.title),
		Certificate: f.optional("AE-qualifier", tags.certificate),
		Value:       f.optional("authentication-value", tags.value),
		User:        f.optional("user-information", fieldUser),
	}
	if name, ok := f.byTag[tags.mechanism]; ok {
		p.Mechanism = f.lastByte("mechanism-name", name, mechanismArc)
	}
	return p
}

func malformed(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("malformed %s: %w", what, err)
}

// An AARQ asks for an association.
type AARQ struct {
	Party
	UserID *uint8 // the client user, or nil
}

// Marshal returns the APDU.
func (a AARQ) Marshal() []byte {
	var userID []byte
	if a.UserID != nil {
		userID = []byte{*a.UserID}
		if *a.UserID > math.MaxInt8 {
			userID = []byte{0, *a.UserID} // a BER INTEGER has a sign
		}
	}
	return a.marshal(TagAARQ, callingTags, nil, userID)
}

// ParseAARQ reads an AARQ, and skips the fields that DLMS leaves unused.
func ParseAARQ(b []byte) (AARQ, error) {
	f := readFields(b, TagAARQ)
	a := AARQ{Party: f.party(callingTags), UserID: f.userID()}
	return a, malformed("AARQ", f.err)
}

// userID reads calling-AE-invocation-id. A user's number is unsigned, so one byte
// with its top bit set does not mean a negative number.
func (f *fields) userID() *uint8 {
	number := f.optional("calling-AE-invocation-id", fieldUserID)
	if len(number) == 2 && number[0] == 0 {
		number = number[1:]
	}
	if len(number) == 0 {
		return nil
	}
	if len(number) > 1 {
		f.fail(errors.New("calling-AE-invocation-id is not a number from 0 to 255"))
	}
	return new(number[0])
}

// An AARE accepts or rejects an association.
type AARE struct {
	Party
	Rejected   bool
	Diagnostic Diagnostic
}

// Marshal returns the APDU.
func (a AARE) Marshal() []byte {
	result := byte(0)
	source := byte(sourceUser)
	if a.Rejected {
		result = 1
	}
	if a.Diagnostic&fromProvider != 0 {
		source = sourceProvider
	}
	return a.marshal(TagAARE, respondingTags, append(
		explicit(fieldResult, berInteger, []byte{result}),
		tlv(fieldDiagnostic, explicit(source, berInteger, []byte{byte(a.Diagnostic)}))...), nil)
}

// ParseAARE reads an AARE. One that rejects may lack user-information. It
// tolerates wrong outer lengths, and ignores a mechanism-name that is not of
// DLMS/COSEM: no tag or signature covers either.
func ParseAARE(b []byte) (AARE, error) {
	a, err := readFields(b, TagAARE).aare()
	if err == nil {
		return a, nil
	}
	if tolerated, err := readFieldsByInnerLengths(b).aare(); err == nil {
		return tolerated, nil
	}
	return a, err
}

func (f *fields) aare() (AARE, error) {
	name := f.byTag[respondingTags.mechanism]
	if len(name) != len(mechanismArc)+1 || !bytes.HasPrefix(name, []byte(mechanismArc)) {
		delete(f.byTag, respondingTags.mechanism)
	}
	a := AARE{Party: f.party(respondingTags)}
	a.Rejected = f.lastByte("result", f.optional("result", fieldResult), "") != 0
	source, choice := f.unwrap("result-source-diagnostic", f.byTag[fieldDiagnostic])
	_, number := f.unwrap("result-source-diagnostic", choice)
	a.Diagnostic = Diagnostic(f.lastByte("result-source-diagnostic", number, ""))
	if source == sourceProvider {
		a.Diagnostic |= fromProvider
	}
	return a, malformed("AARE", f.err)
}

// MarshalRelease returns an RLRQ or RLRE with the reason "normal".
func MarshalRelease(tag byte, user []byte) []byte {
	return tlv(tag, tlv(fieldReason, []byte{0}), explicit(fieldUser, berOctets, user))
}

// ParseRelease returns the user-information of an RLRQ or RLRE, if any. It
// uses the innermost length, because Gurux servers get the outer two wrong.
func ParseRelease(tag byte, b []byte) (user []byte, err error) {
	r := expect(b, tag)
	r.Length("length")
	for r.Len() > 0 {
		if r.Byte("field") != fieldUser {
			r.Octets("reason")
			continue
		}
		r.Length("user-information")
		r.Byte("user-information")
		user = r.Octets("user-information")
	}
	return user, malformed("release", r.End())
}
