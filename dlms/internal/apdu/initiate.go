package apdu

import (
	"encoding/binary"
	"math"

	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
)

// Version is the DLMS version number of xDLMS.
const Version = 6

// A Conformance is a set of services, as the 24 bits on the wire.
type Conformance uint32

// firstBit is bit 0 of the standard, which counts from the left.
const firstBit = 1 << 23

// The services that this package has.
const (
	GeneralProtection Conformance = firstBit >> 1
	GeneralBlocks     Conformance = firstBit >> 2
	GetBlocks         Conformance = firstBit >> 11
	SetBlocks         Conformance = firstBit >> 12
	ActionBlocks      Conformance = firstBit >> 13
	CanGet            Conformance = firstBit >> 19
	CanSet            Conformance = firstBit >> 20
	CanAction         Conformance = firstBit >> 23

	AllServices = GeneralProtection | GeneralBlocks | GetBlocks | SetBlocks | ActionBlocks | CanGet | CanSet | CanAction
)

// Has reports whether c includes all of services.
func (c Conformance) Has(services Conformance) bool { return c&services == services }

// An Initiate is an InitiateRequest or InitiateResponse.
type Initiate struct {
	DedicatedKey []byte // in a request only
	Version      byte
	Conformance  Conformance
	MaxPDU       uint16 // the longest APDU that the sender accepts; 0 for any
}

// Limit returns MaxPDU, or the most that a link carries if it is 0.
func (i Initiate) Limit() int {
	if i.MaxPDU == 0 {
		return 0xFFFF
	}
	return int(i.MaxPDU)
}

// MinPDU is the smallest PDU size at which general block transfer is practical.
const MinPDU = 32

// Room returns how long a service's APDU may be before protection adds overhead
// bytes. It is unlimited where the service's own blocks were not agreed or would
// not fit, which leaves the splitting to general blocks.
func (i Initiate) Room(s Service, overhead int) int {
	if _, blocks := s.Conformance(); i.Conformance.Has(blocks) && i.Limit()-overhead >= MinRoom {
		return i.Limit() - overhead
	}
	return math.MaxInt
}

func (i Initiate) appendParameters(b []byte) []byte {
	b = append(b, i.Version, 0x5F, 0x1F, 4)
	b = binary.BigEndian.AppendUint32(b, uint32(i.Conformance)&0xFFFFFF)
	return binary.BigEndian.AppendUint16(b, i.MaxPDU)
}

func (i *Initiate) readParameters(r *axdr.Reader) {
	if r.Bool("quality-of-service") {
		r.Byte("quality-of-service")
	}
	i.Version = r.Byte("dlms-version-number")
	tag := r.Byte("conformance")
	length := r.Byte("conformance")
	if length == 0x1F { // older HDLC meters leave out this second byte of the tag
		length = r.Byte("conformance")
	}
	if tag != 0x5F || length != 4 {
		r.Failf("the conformance block is not of 24 bits")
	}
	i.Conformance = Conformance(r.Uint32("conformance") & 0xFFFFFF)
	i.MaxPDU = r.Uint16("max-receive-pdu-size")
}

// MarshalRequest returns the InitiateRequest.
func (i Initiate) MarshalRequest() []byte {
	b := []byte{TagInitiateRequest, 0}
	if i.DedicatedKey != nil {
		b = axdr.AppendOctets([]byte{TagInitiateRequest, 1}, i.DedicatedKey)
	}
	return i.appendParameters(append(b, 0, 0))
}

// MarshalResponse returns the InitiateResponse.
func (i Initiate) MarshalResponse() []byte {
	return append(i.appendParameters([]byte{TagInitiateResponse, 0}), 0x00, 0x07)
}

// ParseInitiateRequest reads an InitiateRequest.
func ParseInitiateRequest(b []byte) (i Initiate, err error) {
	r := expect(b, TagInitiateRequest)
	if r.Bool("dedicated-key") {
		i.DedicatedKey = r.Octets("dedicated-key")
	}
	if r.Bool("response-allowed") {
		r.Byte("response-allowed")
	}
	i.readParameters(r)
	return i, malformed("InitiateRequest", r.End())
}

// ParseInitiateResponse reads an InitiateResponse.
func ParseInitiateResponse(b []byte) (i Initiate, err error) {
	r := expect(b, TagInitiateResponse)
	i.readParameters(r)
	r.Uint16("vaa-name")
	return i, malformed("InitiateResponse", r.End())
}

// expect returns a reader of what follows the tag.
func expect(b []byte, tag byte) *axdr.Reader {
	r := axdr.NewReader(b)
	if got := r.Byte("tag"); got != tag {
		r.Failf("it begins with %02X, not %02X", got, tag)
	}
	return r
}
