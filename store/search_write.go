package store

import (
	"bytes"
	"slices"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// indexAdded adds to the search index the certificates that were just appended.
func (tx *Tx) indexAdded(added []*Certificate) error {
	oldCount := tx.head.certificates - uint64(len(added))
	if err := tx.indexStates(added, oldCount); err != nil {
		return err
	}
	if oldCount/minSegment == tx.head.certificates/minSegment {
		return nil
	}
	old := segmentsOf(oldCount)
	next := segmentsOf(tx.head.certificates)
	for len(old) > 0 && old[0] == next[0] {
		old = old[1:]
		next = next[1:]
	}

	// The first new segment absorbs the old ones that remain, and the
	// certificates that were in no segment.
	list := &postingList{}
	if err := tx.absorbSegments(list, old); err != nil {
		return err
	}
	unindexed := idRange{after: oldCount - oldCount%minSegment, last: oldCount}
	err := tx.scanIDs(unindexed, storedriver.Range{}, func(row storedriver.Row) { list.addCertificate(tx.readCertificate(row)) })
	if err != nil {
		return err
	}
	for _, s := range next {
		for _, c := range added[max(s.start, oldCount)-oldCount : s.end()-oldCount] {
			list.addCertificate(c)
		}
		if err := tx.put(storedriver.SearchChunks, s.rows(list.sorted())...); err != nil {
			return err
		}
		list = &postingList{}
	}
	return nil
}

// absorbSegments moves the postings of segments from the store to list.
func (tx *Tx) absorbSegments(list *postingList, segments []segment) error {
	directories, err := tx.readDirectories(segments)
	if err != nil {
		return err
	}
	var directoryKeys, chunkKeys []storedriver.Key
	for i, s := range segments {
		directoryKeys = append(directoryKeys, s.key(0))
		for n := range directory(directories[i]).len() {
			chunkKeys = append(chunkKeys, s.key(1+n))
		}
	}
	chunks, err := tx.readChunks(chunkKeys)
	if err != nil {
		return err
	}
	list.postings = slices.Grow(list.postings, len(chunks)*chunkLength)
	for _, content := range chunks {
		for i := range chunk(content).len() {
			list.postings = append(list.postings, chunk(content).posting(i))
		}
	}
	return tx.delete(storedriver.SearchChunks, append(directoryKeys, chunkKeys...)...)
}

// An indexBuilder derives the whole search index from a store's certificates,
// which it is given in the order of their IDs. It holds one segment at a time.
type indexBuilder struct {
	count    uint64
	segments []segment // those still to be made
	list     postingList
	states   stateSpan
	emit     func(*storedriver.Table, ...storedriver.Row) error
}

func newIndexBuilder(count uint64, emit func(*storedriver.Table, ...storedriver.Row) error) *indexBuilder {
	return &indexBuilder{count: count, segments: segmentsOf(count), emit: emit}
}

func (b *indexBuilder) add(c *Certificate) error {
	b.states.set(c.ID, c.State)
	if c.ID%spanSize == 0 || c.ID == b.count {
		row := b.states.row(spanOf(c.ID))
		b.states = stateSpan{}
		if err := b.emit(storedriver.SearchStates, row); err != nil {
			return err
		}
	}
	if len(b.segments) == 0 {
		return nil
	}
	b.list.addCertificate(c)
	if c.ID < b.segments[0].end() {
		return nil
	}
	rows := b.segments[0].rows(b.list.sorted())
	b.segments = b.segments[1:]
	b.list = postingList{}
	return b.emit(storedriver.SearchChunks, rows...)
}

// buildSearchIndex fills the search index of a store that has none.
func (tx *Tx) buildSearchIndex() error {
	builder := newIndexBuilder(tx.head.certificates, tx.put)
	for done := uint64(0); done < tx.head.certificates; done += MaxPage {
		page, err := tx.Certificates(Query{After: done})
		if err != nil {
			return err
		}
		for _, c := range page {
			if err := builder.add(c); err != nil {
				return err
			}
		}
	}
	return nil
}

// compareIndexRows makes sure that the store has exactly these rows.
func (tx *Tx) compareIndexRows(table *storedriver.Table, want ...storedriver.Row) error {
	keys := make([]storedriver.Key, len(want))
	for i, row := range want {
		keys[i] = table.Key(row)
	}
	stored, err := tx.get(table, keys...)
	if err != nil {
		return err
	}
	for i := range want {
		if !bytes.Equal(stored[i], want[i]) {
			return tx.damaged("its search index disagrees with its certificates")
		}
	}
	return nil
}
