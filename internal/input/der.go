package input

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/dlmsca/dlmsca/internal/hint"
)

const (
	tagInteger     = 0x02
	tagBitString   = 0x03
	tagOctetString = 0x04
	tagOID         = 0x06
	tagUTCTime     = 0x17
	tagGenTime     = 0x18
	tagSequence    = 0x30
	tagContext0    = 0xA0
	tagContext1    = 0xA1

	tagAXDROctetString = 0x09 // how a meter's Security setup object returns a certificate or CSR

	maxDepth = 16 // of indefinite lengths, one inside another
)

var (
	oidSignedData = []byte{0x2A, 0x86, 0x48, 0x86, 0xF7, 0x0D, 0x01, 0x07, 0x02}
	oidPKIData    = []byte{0x2B, 0x06, 0x01, 0x05, 0x05, 0x07, 0x0C, 0x02} // id-cct-PKIData
)

// An element is one tag, length and value.
type element struct {
	tag       byte
	body, raw []byte
}

// readElement splits off b's first element. It accepts BER, because PKCS#7 allows
// that, and because the object's own parser gives a better error for a wrong length.
func readElement(b []byte, depth int) (e element, rest []byte, err error) {
	if len(b) < 2 {
		return e, nil, errCutShort
	}
	start := 2
	size := int64(b[1])
	switch {
	case b[1] > 0x84, depth > maxDepth:
		return e, nil, ErrUnknown
	case b[1] == 0x80:
		for rest = b[2:]; !bytes.HasPrefix(rest, []byte{0, 0}); {
			if _, rest, err = readElement(rest, depth+1); err != nil {
				return e, nil, err
			}
		}
		end := len(b) - len(rest)
		return element{b[0], b[2:end], b[: end+2 : end+2]}, rest[2:], nil
	case b[1] > 0x80:
		start += int(b[1] & 0x7F)
		if len(b) < start {
			return e, nil, errCutShort
		}
		size = 0
		for _, digit := range b[2:start] {
			size = size<<8 | int64(digit)
		}
	}
	if size > int64(len(b)-start) {
		return e, nil, fmt.Errorf("%w: %d of %d bytes are there", errCutShort, len(b), int64(start)+size)
	}
	end := start + int(size)
	return element{b[0], b[start:end], b[:end:end]}, b[end:], nil
}

// fields returns e's first children. Missing ones have tag 0.
func (e element) fields() (f [6]element) {
	rest := e.body
	for i := 0; i < len(f) && len(rest) > 0; i++ {
		f[i], rest, _ = readElement(rest, 0) // on an error both are empty
	}
	return f
}

// stripAXDR removes the header of a DLMS octet-string that holds DER.
func stripAXDR(b []byte) []byte {
	if len(b) < 2 || b[0] != tagAXDROctetString {
		return b
	}
	start := 2
	if b[1] > 0x80 {
		start += int(b[1] & 0x7F)
	}
	return b[min(start, len(b)):]
}

// isDER tells DER from text, which may also begin with 0x30, the digit 0.
func isDER(b []byte) bool {
	b = stripAXDR(b)
	if len(b) < 4 || b[0] != tagSequence || b[1] == 0 {
		return false
	}
	return 0x80 <= b[1] && b[1] <= 0x84 || b[1] < 0x80 && (b[2] == tagInteger || b[2] == tagOID ||
		b[2] == tagSequence && len(b) > 4 && (b[4] == tagOID || b[4] == tagInteger))
}

// decodeDER reads one object or several in a row. It ignores the line ending
// or the padding that an editor or a fixed-size buffer leaves after them.
func decodeDER(b []byte) (objects []Object, err error) {
	for len(bytes.TrimLeft(b, "\x00\xFF\x1A \t\r\n")) > 0 {
		if len(objects) > 0 && !isDER(b) {
			return nil, fmt.Errorf("%d stray bytes follow the %s", len(b), objects[len(objects)-1].Kind)
		}
		var e element
		if e, b, err = readElement(stripAXDR(b), 0); err != nil {
			return nil, err
		}
		if objects, err = appendObjects(objects, e); err != nil {
			return nil, err
		}
	}
	if len(objects) == 0 {
		return nil, ErrUnknown
	}
	return objects, nil
}

// appendObjects appends e, or what it holds if it is a PKCS#7 bundle.
func appendObjects(objects []Object, e element) ([]Object, error) {
	if e.tag != tagSequence {
		return nil, ErrUnknown
	}
	f := e.fields()
	if f[0].tag == tagOID && bytes.Equal(f[0].body, oidSignedData) {
		return appendPKCS7(objects, f[1].fields()[0])
	}
	if f[0].tag == tagInteger && f[1].tag == tagSequence && f[2].tag != tagOctetString && bytes.Equal(f[0].body, []byte{3}) {
		return nil, errPKCS12(e.raw)
	}
	return appendObject(objects, kindOf(f), e.raw)
}

func appendObject(objects []Object, kind Kind, der []byte) ([]Object, error) {
	if kind == 0 {
		return nil, ErrUnknown
	}
	if len(der) > kind.Limit() {
		return nil, fmt.Errorf("the %s has %d bytes, and the limit is %s", kind, len(der), Size(int64(kind.Limit())))
	}
	return append(objects, Object{Kind: kind, DER: der}), nil
}

// appendPKCS7 appends the certificates and CRLs of a SignedData (RFC 5652, 5.1).
func appendPKCS7(objects []Object, signedData element) (_ []Object, err error) {
	if content := signedData.fields()[2].fields()[0]; content.tag == tagOID && bytes.Equal(content.body, oidPKIData) {
		return nil, hint.With(errors.New("this is a CMC request (RFC 5272), not a plain PKCS#10 CSR"),
			"create it again as PKCS#10; for certreq, set RequestType = PKCS10 in the .inf file")
	}
	before := len(objects)
	for _, set := range signedData.fields() {
		if set.tag != tagContext0 && set.tag != tagContext1 {
			continue
		}
		for rest := set.body; len(rest) > 0; {
			var e element
			e, rest, err = readElement(rest, 0)
			if err == nil && e.tag == tagSequence {
				objects, err = appendObject(objects, kindOf(e.fields()), e.raw)
			}
			if err != nil {
				return nil, errors.New("the PKCS#7 bundle is damaged, or an object in it is too large")
			}
		}
	}
	if len(objects) == before {
		return nil, errors.New("the PKCS#7 bundle holds no certificate or CRL")
	}
	return objects, nil
}

// kindOf recognises a SEQUENCE by its fields, or returns 0.
func kindOf(f [6]element) Kind {
	switch [3]byte{f[0].tag, f[1].tag, f[2].tag} {
	case [3]byte{tagSequence, tagSequence, tagBitString}:
		return kindOfSigned(f[0].fields())
	case [3]byte{tagSequence, tagBitString}, // SubjectPublicKeyInfo
		[3]byte{tagInteger, tagInteger}: // RSAPublicKey
		return PublicKey
	case [3]byte{tagInteger, tagSequence, tagOctetString}, // PrivateKeyInfo
		[3]byte{tagSequence, tagOctetString},        // EncryptedPrivateKeyInfo
		[3]byte{tagInteger, tagInteger, tagInteger}: // RSAPrivateKey
		return PrivateKey
	}
	if f[0].tag == tagInteger && f[1].tag == tagOctetString { // ECPrivateKey
		return PrivateKey
	}
	return 0
}

// kindOfSigned tells the three signed structures apart by what was signed.
func kindOfSigned(tbs [6]element) Kind {
	isTime := func(e element) bool { return e.tag == tagUTCTime || e.tag == tagGenTime }
	switch {
	case tbs[0].tag == tagContext0:
		return Certificate
	case isTime(tbs[2]), isTime(tbs[3]): // thisUpdate, without and with a version
		return CRL
	case tbs[0].tag != tagInteger:
		return 0
	case tbs[3].tag == tagSequence: // the validity of a version 1 certificate
		return Certificate
	}
	return Request
}
