// Package input reads the files that users give to dlmsca.
//
// [Decode], [All] and [One] find certificates, CSRs, CRLs and keys in
// DER, PEM, bare base64, hex and PKCS#7, in any Unicode encoding. They only
// recognise an object by its outer structure; the object's own package
// parses it. No error quotes the data, which may be a private key.
package input

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// A Kind is a type of object.
type Kind int

// The kinds of object.
const (
	Certificate Kind = iota + 1
	Request
	CRL
	PrivateKey // PKCS#8, plain or encrypted; SEC 1; PKCS#1; legacy encrypted PEM
	PublicKey
)

var kinds = [...]struct {
	name   string
	origin hint.Step // says where such an object comes from
}{
	{"object", ""},
	{"certificate", hint.InputExpectCertificate},
	{"CSR", hint.InputExpectCSR},
	{"CRL", hint.InputExpectCRL},
	{"private key", hint.InputExpectPrivateKey},
	{"public key", hint.InputExpectPublicKey},
}

// String returns the kind's name as a message uses it.
func (k Kind) String() string { return kinds[k].name }

// Limits, in bytes.
const (
	objectLimit = 64 << 10
	crlLimit    = 256 << 20

	// BundleLimit is the limit for a file that may hold many objects, or any kind.
	BundleLimit = crlLimit * 3 / 2
)

// Limit returns the size of the largest DER object of this kind.
func (k Kind) Limit() int {
	if k == CRL {
		return crlLimit
	}
	return objectLimit
}

// FileLimit returns the size of the largest file that holds one such object.
// It leaves room for the object's text form and for a chain beside it.
func (k Kind) FileLimit() int64 {
	if k == CRL {
		return BundleLimit
	}
	return 16 * objectLimit
}

// An Object is one certificate, CSR, CRL or key.
type Object struct {
	Kind    Kind
	DER     []byte            // may share memory with the data it was read from
	Line    int               // where its PEM block begins; 0 if not from PEM
	Headers map[string]string // of its PEM block, such as DEK-Info
}

const copyAgain = "copy or download the whole file again"

var (
	errEmpty    = errors.New("the file is empty")
	errCutShort = hint.With(errors.New("the data is cut short"), copyAgain)

	// ErrUnknown means that the data does not resemble any object. Only [Decode] returns it.
	ErrUnknown = hint.With(errors.New("this is not a certificate, CSR, CRL or key"),
		"the supported formats are PEM, DER, base64, hex and PKCS#7")
	// ErrPKCS12 means that the data is a PKCS#12 file, which is not read.
	ErrPKCS12 = hint.With(errors.New("this is a PKCS#12 file (.p12, .pfx), which must be unpacked first"),
		"openssl pkcs12 -in FILE.p12 -out FILE.pem")
)

// Decode returns every object in data, at least one. An object's kind comes
// from its structure, whatever its PEM label says.
func Decode(data []byte) ([]Object, error) {
	if isDER(data) {
		return decodeDER(data)
	}
	text := toUTF8(data)
	if HasPEM(text) {
		return decodePEM(text)
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, errEmpty
	}
	if raw := decodeHexOrBase64(text); isDER(raw) {
		return decodeDER(raw)
	} else if HasPEM(raw) { // as secret stores wrap a PEM file
		return decodePEM(raw)
	}
	if _, err := decodeHex(text); errors.Is(err, errOddHex) {
		return nil, hint.With(err, "copy the whole value again")
	}
	return nil, ErrUnknown
}

// All returns the objects of one kind in data, at least one.
func All(data []byte, kind Kind) ([]Object, error) {
	objects, err := Decode(data)
	if errors.Is(err, ErrUnknown) {
		return nil, hint.Suggest(fmt.Errorf("this is not a %s in PEM, DER, base64 or hex", kind), kinds[kind].origin)
	}
	if err != nil {
		return nil, err
	}
	first := objects[0].Kind
	objects = slices.DeleteFunc(objects, func(o Object) bool { return o.Kind != kind })
	if len(objects) == 0 {
		return nil, WrongKind(first, kind)
	}
	return objects, nil
}

// WrongKind returns the error for an object that is not of the kind wanted.
func WrongKind(got, want Kind) error {
	return hint.Suggest(fmt.Errorf("this is a %s, not a %s", got, want), kinds[want].origin)
}

// One returns the only object of a kind in data. Other kinds may be beside it.
func One(data []byte, kind Kind) (Object, error) {
	objects, err := All(data, kind)
	if err != nil {
		return Object{}, err
	}
	if len(objects) > 1 {
		err := fmt.Errorf("this holds %d %ss, not one", len(objects), kind)
		if kind == Request {
			return Object{}, hint.Suggest(err, hint.InputSeveralCSRs)
		}
		return Object{}, hint.With(err, "put the %s that you mean in a file of its own", kind)
	}
	return objects[0], nil
}
