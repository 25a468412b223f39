package pskc

import (
	"context"
	"fmt"
	"hash"
	"io"

	"github.com/beevik/etree"

	"github.com/dlmsca/dlmsca/keys"
)

// A Container is what a file holds beside its key packages.
type Container struct {
	FileKey     FileKey
	Description Description
	Signature   *Signature // nil if the file is not signed

	newMAC func() hash.Hash
	macKey Secret
}

// Read reads a container, and calls visit for each key package. It prepares the check
// of a signature in any of the suites. Nothing may be trusted until
// [Signature.Verify] has succeeded.
//
// Every value comes from the same elements that are hashed.
func Read(ctx context.Context, r io.Reader, suites []keys.Suite, visit func(*Package) error) (*Container, error) {
	s := newScanner(r)
	if err := s.readRoot(); err != nil {
		return nil, err
	}
	if version := attribute(s.root, "Version"); version != "1.0" {
		return nil, fmt.Errorf("it has the PSKC version %.20q, not 1.0", version)
	}
	digest, err := newDigester(s.root, suites...)
	if err != nil {
		return nil, err
	}
	in := &reader{scanner: s, digest: digest, visit: visit, seen: map[string]bool{}}
	err = in.readParts(ctx)
	sums, digestErr := digest.finish()
	if err != nil {
		return nil, err
	}
	if digestErr != nil {
		return nil, digestErr
	}
	if signature := in.container.Signature; signature != nil {
		signature.actual = sums[signature.suite]
	}
	return &in.container, nil
}

// A reader holds the state of one call of [Read].
type reader struct {
	*scanner
	decoder
	digest    *digester
	visit     func(*Package) error
	container Container
	seen      map[string]bool // the elements that may come only once
}

// maxCAs limits the certificates in the container's Extensions.
const maxCAs = 100

func (r *reader) readParts(ctx context.Context) error {
	for ctx.Err() == nil {
		part, child, err := r.nextPart()
		if err != nil {
			return err
		}
		if child == nil {
			r.digest.add(part)
			return r.readEnd()
		}
		r.decode(part, child)
		if r.err != nil {
			return r.atLine(r.err)
		}
		r.digest.add(part)
	}
	return ctx.Err()
}

func (r *reader) once(what string) {
	if r.seen[what] {
		r.failf("it has a second %s", what)
	}
	r.seen[what] = true
}

func (r *reader) decode(part, e *etree.Element) {
	c := &r.container
	switch {
	case is(e, nsPSKC, "KeyPackage"):
		p := r.keyPackage(e)
		if r.err == nil {
			r.err = r.visit(p)
		}
	case is(e, nsPSKC, "EncryptionKey"):
		r.once(e.Tag)
		c.FileKey = r.fileKey(e)
	case is(e, nsPSKC, "MACMethod"):
		r.once(e.Tag)
		c.macKey = r.encrypted(r.find(e, nsPSKC, "MACKey"))
		c.newMAC = hmacs[attribute(e, "Algorithm")]
		if c.newMAC == nil {
			r.failf("the MAC algorithm %.80q is not supported", attribute(e, "Algorithm"))
		}
	case is(e, nsDSig, "Signature"):
		r.once("signature")
		c.Signature = r.signature(e)
		part.RemoveChild(e) // the enveloped-signature transform
	case is(e, nsPSKC, "Extensions"):
		r.extensions(e)
	default:
		r.failf("a KeyContainer cannot hold the element %.40q", e.FullTag())
	}
}

func (r *reader) extensions(e *etree.Element) {
	d := &r.container.Description
	d.Certificates = append(d.Certificates, r.certificates(e)...)
	if len(d.Certificates) > maxCAs {
		r.failf("it has more than %d CA certificates", maxCAs)
	}
	if shipment := r.find(e, Namespace, "Shipment"); shipment != nil {
		r.once(shipment.Tag)
		d.Version = attribute(shipment, "Version")
		d.Lot = attribute(shipment, "Lot")
		d.Created = r.time("Created", attribute(shipment, "Created"))
	}
}

func (d *decoder) keyPackage(e *etree.Element) *Package {
	key := d.find(e, nsPSKC, "Key")
	return &Package{
		Serial:       d.text(d.find(e, nsPSKC, "DeviceInfo", "SerialNo")),
		KeyID:        attribute(key, "Id"),
		Algorithm:    attribute(key, "Algorithm"),
		Secret:       d.secret(d.find(key, nsPSKC, "Data", "Secret")),
		Start:        d.time("StartDate", d.text(d.find(key, nsPSKC, "Policy", "StartDate"))),
		Certificates: d.certificates(children(e, nsPSKC, "Extensions")...),
	}
}
