package pskc

import (
	"bytes"
	"fmt"
	"hash"

	"github.com/beevik/etree"
	dsig "github.com/russellhaering/goxmldsig"

	"github.com/dlmsca/dlmsca/keys"
)

// canonical returns the exclusive canonical form of an element, which it changes.
func canonical(e *etree.Element) ([]byte, error) {
	data, err := dsig.MakeC14N10ExclusiveCanonicalizerWithPrefixList("").Canonicalize(e)
	if err != nil {
		return nil, fmt.Errorf("it is not valid XML: %.100s", err.Error())
	}
	return data, nil
}

// A digester hashes the canonical form of a document, on a goroutine of its own.
//
// The canonical form of the root's children depends only on the root's start
// tag. So each part is canonicalised inside a copy of the root, whose tags are
// then cut off.
type digester struct {
	startTag, endTag []byte
	hashes           map[keys.Suite]hash.Hash

	parts chan *etree.Element
	done  chan struct{}
	err   error
}

// newDigester starts a digester for the hashes of some suites. Its finish must be called.
func newDigester(root *etree.Element, suites ...keys.Suite) (*digester, error) {
	empty, err := canonical(root.Copy())
	if err != nil {
		return nil, err
	}
	end := bytes.LastIndex(empty, []byte("</"))
	d := &digester{
		startTag: empty[:end], endTag: empty[end:], hashes: map[keys.Suite]hash.Hash{},
		parts: make(chan *etree.Element, 64), done: make(chan struct{}),
	}
	for _, suite := range suites {
		d.hashes[suite] = algorithms[suite].newHash()
	}
	go d.run()
	return d, nil
}

func (d *digester) run() {
	defer close(d.done)
	d.write(d.startTag)
	for part := range d.parts {
		data, err := canonical(part)
		if err != nil {
			d.err = err
			continue
		}
		d.write(data[len(d.startTag) : len(data)-len(d.endTag)])
	}
	d.write(d.endTag)
}

func (d *digester) write(data []byte) {
	for _, h := range d.hashes {
		_, _ = h.Write(data) // never fails
	}
}

// add takes over a copy of the root that holds the next content.
func (d *digester) add(part *etree.Element) { d.parts <- part }

// finish returns the digests.
func (d *digester) finish() (map[keys.Suite][]byte, error) {
	close(d.parts)
	<-d.done
	sums := map[keys.Suite][]byte{}
	for suite, h := range d.hashes {
		sums[suite] = h.Sum(nil)
	}
	return sums, d.err
}
