package chain

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/dlmsca/dlmsca/cert"
)

// precomputeAfter is the number of signature checks after which a table for a
// CA's key is worth building.
const precomputeAfter = 200

// A pool holds the CAs and CRLs that all calls of a Verifier share.
type pool struct {
	size         inputSize
	bySubject    map[dn][]*sharedNode
	byRaw        map[string]*sharedNode
	crls, deltas map[dn][]*decodedCRL

	objects map[signed]bool                     // the certificates and CRLs of the options
	uses    map[*cert.Certificate]*atomic.Int64 // how many signatures each CA has checked

	// results holds a func() error for each signatureKey of one of the objects. At
	// most maxInputs are kept, since each call may bring signers of its own.
	results     sync.Map
	resultCount atomic.Int64
}

// A sharedNode is decoded on first use, and does not change afterwards.
type sharedNode struct {
	*node
	once sync.Once
}

func (s *sharedNode) decodedCopy() *node {
	s.once.Do(s.decode)
	return new(*s.node)
}

// newPool indexes the options. If they exceed the limits, it holds only their size.
func newPool(opts Options) *pool {
	p := &pool{
		size:      inputSize{crls: len(opts.CRLs)}.plus(opts.Anchors).plus(opts.Intermediates),
		bySubject: map[dn][]*sharedNode{},
		byRaw:     map[string]*sharedNode{},
		objects:   map[signed]bool{},
		uses:      map[*cert.Certificate]*atomic.Int64{},
	}
	for _, l := range opts.CRLs {
		p.size.bytes += len(l.Issuer().Raw())
		for _, e := range l.Extensions() {
			p.size.bytes += 1 + len(e.Value)
		}
	}
	if p.size.check() != nil {
		return p
	}
	for i, c := range slices.Concat(opts.Anchors, opts.Intermediates) {
		if p.byRaw[string(c.Raw())] != nil {
			continue
		}
		n := &sharedNode{node: newNode(c)}
		n.anchor = i < len(opts.Anchors)
		p.byRaw[string(c.Raw())] = n
		p.bySubject[n.subject] = append(p.bySubject[n.subject], n)
		p.objects[c] = true
		p.uses[c] = new(atomic.Int64)
	}
	for _, l := range opts.CRLs {
		p.objects[l] = true
	}
	p.crls, p.deltas = indexCRLs(opts.CRLs)
	return p
}

// checkSignature remembers the result for the pool's own certificates and CRLs.
func (p *pool) checkSignature(id signatureKey, signer *cert.Certificate) error {
	if !p.objects[id.object] {
		return p.verify(id.object, signer)
	}
	result, known := p.results.Load(id)
	if !known {
		result = sync.OnceValue(func() error { return p.verify(id.object, signer) })
		if p.resultCount.Add(1) <= maxInputs {
			result, _ = p.results.LoadOrStore(id, result)
		}
	}
	return result.(func() error)()
}

func (p *pool) verify(object signed, signer *cert.Certificate) error {
	key, err := signer.PublicKey()
	if err != nil {
		return err
	}
	if uses := p.uses[signer]; uses != nil && uses.Add(1) == precomputeAfter {
		key.Precompute()
	}
	return object.CheckSignature(key)
}

// An inputSize counts what one call is given. Its bytes leave out the CRLs' entries.
type inputSize struct{ certificates, crls, bytes int }

func (s inputSize) plus(certificates []*cert.Certificate) inputSize {
	s.certificates += len(certificates)
	for _, c := range certificates {
		s.bytes += len(c.Raw())
	}
	return s
}

func (s inputSize) check() error {
	switch {
	case s.certificates > maxInputs || s.crls > maxInputs:
		return fmt.Errorf("%d certificates and %d CRLs were given, and the limit is %d of each", s.certificates, s.crls, maxInputs)
	case s.bytes > maxInputBytes:
		return errors.New("the certificates and CRLs take more than 16 MiB, not counting CRL entries")
	}
	return nil
}
