package chain

import (
	"bytes"
	"errors"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/keys"
)

// These are the limits that the package comment states.
const (
	maxPathLength  = 10
	maxInputs      = 10_000
	maxInputBytes  = 16 << 20
	maxSignatures  = 100
	maxSignedBytes = 1 << 30
	maxSignerDepth = 4
	maxSteps       = 2_000_000

	// attemptSteps is the number of steps counted for examining one candidate or one CRL.
	attemptSteps = 50
)

// A verifier holds the state of one call of Verify.
type verifier struct {
	now       time.Time
	leaf      *node
	pool      *pool
	bySubject map[dn][]*node // filled by named

	checkCRLs bool
	crls      map[dn][]*decodedCRL // by issuer, newest first
	deltas    map[dn][]*decodedCRL // likewise
	pending   map[*node]bool       // the certificates whose status is being checked

	signatures  map[signatureKey]error
	signedBytes int
	steps       int
	limitError  *Error // once set, all work stops and Verify returns it
}

// A node is a certificate with its prepared names and decoded extensions.
type node struct {
	cert            *cert.Certificate
	anchor          bool
	subject, issuer dn
	keyID           []byte

	decoded bool
	extensionValues
	decodeError *Error
}

func (n *node) selfIssued() bool { return n.subject == n.issuer }

func (shared *Verifier) newCall(leaf *cert.Certificate, intermediates []*cert.Certificate) *verifier {
	opts := &shared.opts
	v := &verifier{
		now:        opts.Time,
		leaf:       newNode(leaf),
		pool:       shared.pool,
		bySubject:  map[dn][]*node{},
		checkCRLs:  opts.RequireCRLs || len(opts.CRLs) > 0,
		crls:       shared.pool.crls,
		deltas:     shared.pool.deltas,
		pending:    map[*node]bool{},
		signatures: map[signatureKey]error{},
	}
	if v.now.IsZero() {
		v.now = time.Now()
	}
	// notAfter names a whole second, and that second counts (RFC 5280 4.1.2.5).
	v.now = v.now.Truncate(time.Second)
	if err := v.pool.size.plus(intermediates).check(); err != nil {
		v.exceedLimit("%v", err)
		return v
	}
	seen := map[string]bool{}
	for _, c := range intermediates {
		if v.pool.byRaw[string(c.Raw())] != nil || seen[string(c.Raw())] {
			continue
		}
		seen[string(c.Raw())] = true
		n := v.leaf
		if !bytes.Equal(c.Raw(), leaf.Raw()) {
			n = newNode(c)
		}
		v.bySubject[n.subject] = append(v.named(n.subject), n)
	}
	if same := v.pool.byRaw[string(leaf.Raw())]; same != nil {
		v.leaf.anchor = same.anchor
	}
	return v
}

// named returns the certificates with a subject. A call changes its nodes, so it
// takes copies of the pool's.
func (v *verifier) named(subject dn) []*node {
	nodes, known := v.bySubject[subject]
	if known {
		return nodes
	}
	for _, shared := range v.pool.bySubject[subject] {
		n := v.leaf
		if !bytes.Equal(shared.cert.Raw(), n.cert.Raw()) {
			n = shared.decodedCopy()
		}
		nodes = append(nodes, n)
	}
	v.bySubject[subject] = nodes
	return nodes
}

func newNode(c *cert.Certificate) *node {
	keyID, _ := c.Extensions().SubjectKeyID() // validation reports a malformed one
	return &node{cert: c, subject: prepareName(c.Subject()), issuer: prepareName(c.Issuer()), keyID: keyID}
}

func (v *verifier) exceedLimit(format string, args ...any) {
	if v.limitError == nil {
		v.limitError = newError(LimitExceeded, v.leaf, "cannot be checked within the limits: "+format, args...)
		v.limitError.Path = []*cert.Certificate{v.leaf.cert}
	}
}

// addSteps counts steps that are about to be taken, and reports whether the work
// is still within all limits.
func (v *verifier) addSteps(steps int) bool {
	v.steps += steps
	if v.steps > maxSteps {
		v.exceedLimit("its paths, names, policies and CRLs need more than %d steps", maxSteps)
	}
	return v.limitError == nil
}

// signed is a certificate or a CRL.
type signed interface {
	RawTBS() []byte
	CheckSignature(*keys.PublicKey) error
}

type signatureKey struct {
	object signed
	key    string
}

// checkSignature checks each pair of object and key once.
func (v *verifier) checkSignature(object signed, signer *node) error {
	id := signatureKey{object, string(signer.cert.RawPublicKey())}
	if err, known := v.signatures[id]; known {
		return err
	}
	v.signedBytes += len(object.RawTBS())
	if v.signedBytes > maxSignedBytes {
		v.exceedLimit("its signatures cover more than 1 GiB")
	}
	if len(v.signatures) == maxSignatures {
		v.exceedLimit("it needs more than %d signature checks", maxSignatures)
	}
	if v.limitError != nil {
		return v.limitError
	}
	err := v.pool.checkSignature(id, signer.cert)
	v.signatures[id] = err
	return err
}

// signatureReason returns Unsupported if a signature could not be checked at
// all, and otherwise the given reason.
func signatureReason(err error, wrong Reason) Reason {
	if errors.Is(err, keys.ErrUnsupported) {
		return Unsupported
	}
	return wrong
}
