// Package pskc reads and writes signed key containers of RFC 6030, one key package
// at a time, so that a file need not fit in memory. It knows nothing of meters.
//
// Start with [Read] or [Write]. Canonical XML comes from goxmldsig. Its
// signatures are not used, because it encodes ECDSA as DER, which XML-DSig does not.
package pskc

import (
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	"github.com/beevik/etree"
)

// The namespaces.
const (
	nsPSKC   = "urn:ietf:params:xml:ns:keyprov:pskc"
	nsDSig   = "http://www.w3.org/2000/09/xmldsig#"
	nsDSig11 = "http://www.w3.org/2009/xmldsig11#"
	nsEnc    = "http://www.w3.org/2001/04/xmlenc#"
	nsEnc11  = "http://www.w3.org/2009/xmlenc11#"
	nsMore   = "http://www.w3.org/2001/04/xmldsig-more#"
	nsPKCS5  = "http://www.rsasecurity.com/rsalabs/pkcs/schemas/pkcs-5v2-0#"
	nsGOST   = "urn:ietf:params:xml:ns:cpxmlsec:algorithms:"

	// Namespace is that of the extension which describes a shipment.
	Namespace = "urn:dlmsca:shipment"
)

// A Package is a KeyPackage: one key of one device.
type Package struct {
	Serial    string // DeviceInfo/SerialNo
	KeyID     string
	Algorithm string
	Secret    Secret
	Start     time.Time // Policy/StartDate, or zero
	// Certificates are those in the package's Extensions, as DER.
	Certificates [][]byte
}

// A Description is the content of the container's Extensions.
type Description struct {
	// Version is that of the Shipment element, or "" if there is none.
	Version, Lot string
	Created      time.Time
	Certificates [][]byte
}

// children returns the child elements that have a name. A nil element has none.
func children(parent *etree.Element, namespace, name string) []*etree.Element {
	if parent == nil {
		return nil
	}
	var found []*etree.Element
	for _, token := range parent.Child {
		if e, ok := token.(*etree.Element); ok && is(e, namespace, name) {
			found = append(found, e)
		}
	}
	return found
}

// anyNamespace is for elements whose namespace differs from writer to writer.
const anyNamespace = "*"

func is(e *etree.Element, namespace, name string) bool {
	return e.Tag == name && (namespace == anyNamespace || e.NamespaceURI() == namespace)
}

// attribute returns an attribute that has no prefix, or "".
func attribute(e *etree.Element, name string) string {
	if e == nil {
		return ""
	}
	for _, a := range e.Attr {
		if a.Space == "" && a.Key == name {
			return a.Value
		}
	}
	return ""
}

// A decoder reads values from elements, and keeps the first error. Its methods
// accept a nil element, which stands for an absent one.
type decoder struct{ err error }

func (d *decoder) failf(format string, args ...any) {
	if d.err == nil {
		d.err = fmt.Errorf(format, args...)
	}
}

// find follows a path of elements in one namespace, and returns nil if one is
// absent. A repeated one is an error, since readers might disagree on which counts.
func (d *decoder) find(e *etree.Element, namespace string, path ...string) *etree.Element {
	for _, name := range path {
		found := children(e, namespace, name)
		if len(found) == 0 {
			return nil
		}
		if len(found) > 1 {
			d.failf("%s has a second %s", e.Tag, name)
		}
		e = found[0]
	}
	return e
}

func (d *decoder) text(e *etree.Element) string {
	if e == nil {
		return ""
	}
	if len(e.ChildElements()) > 0 {
		d.failf("%s holds an element, where text is expected", e.Tag)
	}
	return strings.TrimSpace(e.Text())
}

func (d *decoder) base64(e *etree.Element) []byte {
	if e == nil {
		return nil
	}
	value, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(d.text(e)), ""))
	if err != nil {
		d.failf("%s is not valid base64", e.Tag)
	}
	return value
}

// time reads an xs:dateTime. One without a zone is UTC (RFC 6030 section 5).
func (d *decoder) time(name, text string) time.Time {
	if text == "" {
		return time.Time{}
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		t, err = time.Parse("2006-01-02T15:04:05", text)
	}
	if err != nil {
		d.failf("%s %.40q is not a date and time", name, text)
	}
	return t.UTC()
}

// certificates returns those in the X509Data children of the parents.
func (d *decoder) certificates(parents ...*etree.Element) [][]byte {
	var all [][]byte
	for _, parent := range parents {
		for _, data := range children(parent, nsDSig, "X509Data") {
			for _, e := range children(data, nsDSig, "X509Certificate") {
				all = append(all, d.base64(e))
			}
		}
	}
	return all
}

// add creates a path of new elements, and returns the last.
func add(parent *etree.Element, path ...string) *etree.Element {
	for _, tag := range path {
		parent = parent.CreateElement(tag)
	}
	return parent
}

func addMethod(parent *etree.Element, tag, algorithm string) *etree.Element {
	e := parent.CreateElement(tag)
	e.CreateAttr("Algorithm", algorithm)
	return e
}

func setBase64(e *etree.Element, value []byte) { e.SetText(base64.StdEncoding.EncodeToString(value)) }

func addCertificates(parent *etree.Element, certificates ...[]byte) {
	data := add(parent, "ds:X509Data")
	for _, der := range certificates {
		setBase64(add(data, "ds:X509Certificate"), der)
	}
}
