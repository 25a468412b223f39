package crl

import (
	"bytes"
	"hash/maphash"
	"iter"
	"slices"

	"golang.org/x/crypto/cryptobyte"

	"github.com/dlmsca/dlmsca/cert"
)

// An index is a chained hash table of entries by serial, at 12 bytes an entry.
// Its seed is random, so no issuer can choose serials that collide.
type index struct {
	seed    maphash.Seed
	offsets []uint32 // where each entry begins
	heads   []uint32 // by hash: the first entry's number, from 1; 0 for none
	next    []uint32 // by entry: the next number in its chain
	issuers []uint32 // the offsets of the entries that name an issuer
}

// Find returns the first entry with a serial. In an indirect CRL that entry may
// be about another CA's certificate: use [List.Lookup] there.
func (l *List) Find(serial cert.Serial) (Entry, bool) {
	for e := range l.Lookup(serial) {
		return e, true
	}
	return Entry{}, false
}

// Lookup returns the entries with a serial, in their order. The first use
// indexes the CRL in linear time; later ones take constant time.
func (l *List) Lookup(serial cert.Serial) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		if l.count == 0 {
			return
		}
		l.indexOnce.Do(l.buildIndex)
		x := &l.index
		want := serial.Bytes()
		for n := x.heads[x.bucket(want)]; n != 0; n = x.next[n-1] {
			offset := x.offsets[n-1]
			if e := l.entryAt(offset); bytes.Equal(e.serial, want) && !yield(e.entry(l.issuerAt(offset))) {
				return
			}
		}
	}
}

func (x *index) bucket(serial []byte) uint32 {
	return uint32(maphash.Bytes(x.seed, serial) % uint64(len(x.heads)))
}

func (l *List) buildIndex() {
	x := &l.index
	x.seed = maphash.MakeSeed()
	x.offsets = make([]uint32, l.count)
	x.heads = make([]uint32, l.count)
	x.next = make([]uint32, l.count)
	s := cryptobyte.String(l.entries)
	for i := range l.count {
		offset := uint32(len(l.entries) - len(s))
		serial, _, _, _ := readSerial(&s)
		x.offsets[i] = offset
		x.next[i] = x.bucket(serial) // until the loop below links the chains
		if l.Has(IndirectEntries) && l.entryAt(offset).issuer != nil {
			x.issuers = append(x.issuers, offset)
		}
	}
	// Linking from the last entry to the first keeps each chain in the CRL's order.
	for i, bucket := range slices.Backward(x.next) {
		x.next[i] = x.heads[bucket]
		x.heads[bucket] = uint32(i + 1)
	}
}

func (l *List) entryAt(offset uint32) (e rawEntry) {
	s := cryptobyte.String(l.entries[offset:])
	e.read(&s)
	return e
}

// issuerAt returns the certificateIssuer in force for the entry at an offset.
func (l *List) issuerAt(offset uint32) []byte {
	after, _ := slices.BinarySearch(l.index.issuers, offset+1)
	if after == 0 {
		return nil
	}
	return l.entryAt(l.index.issuers[after-1]).issuer
}
