package pskc

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"hash"

	"github.com/beevik/etree"
	"github.com/russellhaering/goxmldsig/etreeutils"

	"github.com/dlmsca/dlmsca/internal/gost/streebog"
	"github.com/dlmsca/dlmsca/keys"
)

const (
	exclusiveC14N = "http://www.w3.org/2001/10/xml-exc-c14n#"
	enveloped     = nsDSig + "enveloped-signature"
)

// algorithms holds the identifiers that each suite uses.
var algorithms = map[keys.Suite]struct {
	signature, digest, agreement string
	newHash                      func() hash.Hash
}{
	keys.P256: {nsMore + "ecdsa-sha256", nsEnc + "sha256", nsEnc11 + "ECDH-ES", sha256.New},
	keys.P384: {nsMore + "ecdsa-sha384", nsMore + "sha384", nsEnc11 + "ECDH-ES", sha512.New384},
	keys.GOST: {nsGOST + "gostr34102012-gostr34112012-256", nsGOST + "gostr34112012-256", Namespace + ":vko-gost2012-256", streebog.New256},
}

// The ways in which a signature can fail.
var (
	ErrAltered   = errors.New("it was altered after it was signed")
	ErrSignature = errors.New("its signature does not verify")
)

// A Signature is the enveloped signature of a whole container.
type Signature struct {
	// Certificates are those of KeyInfo, as DER. They are not signed.
	Certificates [][]byte

	suite                     keys.Suite
	signedInfo, digest, value []byte
	actual                    []byte // the digest of the document as it was read
}

// Verify checks the signature, and the digest of what was read.
func (s *Signature) Verify(key *keys.PublicKey) error {
	if key.Suite() != s.suite {
		return fmt.Errorf("%w: it was made with a %v key, and the signer has a %v key", ErrSignature, s.suite, key)
	}
	var err error
	if s.suite == keys.GOST { // as in X.509
		err = key.Verify(s.suite.Algorithm(), s.signedInfo, s.value)
	} else {
		err = key.VerifyRaw(s.signedInfo, s.value)
	}
	if err != nil {
		return ErrSignature
	}
	if !bytes.Equal(s.digest, s.actual) {
		return ErrAltered
	}
	return nil
}

// canonicalInContext canonicalises a copy of an element with the namespaces of its ancestors.
func canonicalInContext(e *etree.Element) ([]byte, error) {
	context, err := etreeutils.NSBuildParentContext(e)
	if err != nil {
		return nil, err
	}
	detached, err := etreeutils.NSDetatch(context, e)
	if err != nil {
		return nil, err
	}
	return canonical(detached)
}

// signature accepts only the one form that covers the whole document.
func (d *decoder) signature(e *etree.Element) *Signature {
	for _, child := range e.ChildElements() {
		if !is(child, nsDSig, "SignedInfo") && !is(child, nsDSig, "SignatureValue") && !is(child, nsDSig, "KeyInfo") {
			d.failf("its signature holds %.40q, which is not signed", child.Tag)
		}
	}
	info := d.find(e, nsDSig, "SignedInfo")
	reference := d.find(info, nsDSig, "Reference")
	if reference == nil {
		d.failf("its signature has no Reference")
		return nil
	}
	if attribute(reference, "URI") != "" {
		d.failf("its signature covers only a part of it: the Reference must have an empty URI")
	}
	transforms := children(d.find(reference, nsDSig, "Transforms"), nsDSig, "Transform")
	if len(transforms) != 2 || !isMethod(transforms[0], enveloped) || !isMethod(transforms[1], exclusiveC14N) ||
		!isMethod(d.find(info, nsDSig, "CanonicalizationMethod"), exclusiveC14N) {
		d.failf("its signature must be enveloped and use exclusive canonicalisation, with no other transform")
	}
	s := &Signature{
		Certificates: d.certificates(d.find(e, nsDSig, "KeyInfo")),
		digest:       d.base64(d.find(reference, nsDSig, "DigestValue")),
		value:        d.base64(d.find(e, nsDSig, "SignatureValue")),
	}
	method := attribute(d.find(info, nsDSig, "SignatureMethod"), "Algorithm")
	digest := attribute(d.find(reference, nsDSig, "DigestMethod"), "Algorithm")
	for suite, a := range algorithms {
		if a.signature == method && a.digest == digest {
			s.suite = suite
		}
	}
	if s.suite == 0 {
		d.failf("its signature algorithm %.80q with the digest %.80q is not that of a DLMS security suite", method, digest)
	}
	var err error
	s.signedInfo, err = canonicalInContext(info)
	if err != nil {
		d.failf("its signature is malformed: %w", err)
	}
	return s
}

// isMethod reports whether an element names an algorithm, without parameters.
func isMethod(e *etree.Element, algorithm string) bool {
	return attribute(e, "Algorithm") == algorithm && len(e.ChildElements()) == 0
}

// addSignature adds the signature of a document's digest to a copy of its root.
func addSignature(root *etree.Element, key *keys.PrivateKey, digest []byte, certificates [][]byte) error {
	a := algorithms[key.Suite()]
	e := add(root, "ds:Signature")
	info := add(e, "ds:SignedInfo")
	addMethod(info, "ds:CanonicalizationMethod", exclusiveC14N)
	addMethod(info, "ds:SignatureMethod", a.signature)
	reference := add(info, "ds:Reference")
	reference.CreateAttr("URI", "")
	transforms := add(reference, "ds:Transforms")
	addMethod(transforms, "ds:Transform", enveloped)
	addMethod(transforms, "ds:Transform", exclusiveC14N)
	addMethod(reference, "ds:DigestMethod", a.digest)
	setBase64(add(reference, "ds:DigestValue"), digest)

	signed, err := canonicalInContext(info)
	if err != nil {
		return err
	}
	sign := key.SignRaw
	if key.Suite() == keys.GOST {
		sign = key.Sign
	}
	value, err := sign(signed)
	if err != nil {
		return err
	}
	setBase64(add(e, "ds:SignatureValue"), value)
	addCertificates(add(e, "ds:KeyInfo"), certificates...)
	return nil
}
