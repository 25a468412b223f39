package bolt

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"sort"

	"github.com/dlmsca/dlmsca/internal/boltfile"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// Titles and keys arrive in no order. In a B-tree each new one would rewrite
// a page of its own, and issuing would slow down as the store grows. So the
// index is a series of sorted segments that are merged, never edited.
//
// The number of certificates alone decides the segments: written in base 8,
// each unit of each digit is one, up to maxSegment. A segment holds, for each
// indexed column, the sorted entries of its certificates, cut by hash into a
// fixed number of checksummed chunks. A reader therefore knows which chunks
// must exist, and a lost one is never mistaken for "not found".
const (
	maxSegment = 1 << 21
	chunkSize  = 512 // entries, on average
)

// An entry is the first 32 bits of a value's SHA-256, then a certificate's ID.
type entry = uint64

func hashOf(value []byte) entry {
	sum := sha256.Sum256(value)
	return binary.BigEndian.Uint64(sum[:]) &^ math.MaxUint32
}

// A segment indexes the IDs from start+1 to start+size.
type segment struct{ start, size uint64 }

func segments(count uint64) (list []segment) {
	start := uint64(0)
	for size := uint64(maxSegment); size > 0; size /= 8 {
		for ; count-start >= size; start += size {
			list = append(list, segment{start, size})
		}
	}
	return list
}

func (s segment) chunks() uint64         { return max(1, s.size/chunkSize) }
func (s segment) chunkOf(e entry) uint64 { return (e >> 32) * s.chunks() >> 32 }

func (s segment) key(column int, chunk uint64) []byte {
	key := binary.BigEndian.AppendUint32(make([]byte, 0, 11), uint32(s.start))
	key = binary.BigEndian.AppendUint32(key, uint32(s.size))
	return binary.BigEndian.AppendUint16(append(key, byte(column)), uint16(chunk))
}

// A chunk is stored as its key again, its entries, and the checksum of both.
type chunk []byte

func (c chunk) len() int       { return len(c) / 8 }
func (c chunk) at(i int) entry { return binary.BigEndian.Uint64(c[8*i:]) }

func (t *tx) chunk(key []byte) (chunk, error) {
	value := storedriver.Row(t.bolt.Bucket(indexBucket).Get(key))
	if len(value) < len(key)+4 || !value.Intact() || string(value[:len(key)]) != string(key) {
		return nil, storedriver.Damaged("a part of its index is missing or does not match its checksum")
	}
	return chunk(value.Fields()[len(key):]), nil
}

// count returns the number of certificates. The index bucket keeps it as its
// sequence, so that losing the newest records cannot shrink the index unseen.
func (t *tx) count() (uint64, error) {
	var last uint64
	err := t.scan(storedriver.Certificates, storedriver.Range{Reverse: true, Limit: 1}, func(row storedriver.Row) error {
		last = row.ID()
		return nil
	})
	if indexed := t.bolt.Bucket(indexBucket).Sequence(); err == nil && indexed != last {
		err = storedriver.Damaged("it holds %d certificates, but its index has %d", last, indexed)
	}
	return last, err
}

func (t *tx) Find(column int, values [][]byte) (rows []storedriver.Row, err error) {
	defer t.startCall().finishCall(&err)
	count, err := t.count()
	if err != nil {
		return nil, err
	}
	hashes := make([]entry, len(values))
	for i, v := range values {
		hashes[i] = hashOf(v)
	}
	slices.Sort(hashes)
	hashes = slices.Compact(hashes)
	var ids []uint64
	for _, s := range segments(count) {
		if ids, err = t.search(ids, s, column, hashes); err != nil {
			return nil, err
		}
	}
	slices.Sort(ids)
	keys := make([]storedriver.Key, len(ids))
	for i, id := range ids {
		keys[i] = storedriver.Key{}.Int(id)
	}
	if rows, err = t.get(storedriver.Certificates, keys); err != nil {
		return nil, err
	}
	if i := slices.IndexFunc(rows, func(r storedriver.Row) bool { return r == nil }); i >= 0 {
		return nil, storedriver.Damaged("certificate record %d is missing", ids[i])
	}
	return rows, nil
}

// search appends the IDs that a segment has under the sorted hashes.
func (t *tx) search(ids []uint64, s segment, column int, hashes []entry) ([]uint64, error) {
	for len(hashes) > 0 {
		n := s.chunkOf(hashes[0])
		c, err := t.chunk(s.key(column, n))
		if err != nil {
			return nil, err
		}
		for i := 0; len(hashes) > 0 && s.chunkOf(hashes[0]) == n; hashes = hashes[1:] {
			hash := hashes[0]
			if i < c.len() && c.at(i) < hash {
				i += sort.Search(c.len()-i, func(j int) bool { return c.at(i+j) >= hash })
			}
			for ; i < c.len() && c.at(i)>>32 == hash>>32; i++ {
				ids = append(ids, c.at(i)&math.MaxUint32)
			}
		}
	}
	return ids, nil
}

func appendEntry(entries []entry, row storedriver.Row, column int) []entry {
	if value := row.Field(column); value != nil {
		return append(entries, hashOf(value)|row.ID())
	}
	return entries
}

// extendIndex adds the rows that were just appended.
func (t *tx) extendIndex(rows []storedriver.Row) error {
	b := t.bolt.Bucket(indexBucket)
	b.FillPercent = 1
	from := b.Sequence()
	to := b.Sequence() + uint64(len(rows))
	if rows[0].ID() != from+1 || rows[len(rows)-1].ID() != to {
		return storedriver.Damaged("certificate record %d does not follow the %d in its index", rows[0].ID(), from)
	}
	if to > math.MaxUint32 {
		return fmt.Errorf("a store file holds at most %d certificates", uint32(math.MaxUint32))
	}
	old := segments(from)
	next := segments(to)
	for len(old) > 0 && old[0] == next[0] {
		old = old[1:]
		next = next[1:]
	}
	// The first new segment absorbs all the old ones that remain.
	for _, s := range next {
		own := rows[max(s.start, from)-from : s.start+s.size-from]
		for _, column := range storedriver.Indexed {
			fresh := make([]entry, 0, len(own))
			for _, row := range own {
				fresh = appendEntry(fresh, row, column)
			}
			slices.Sort(fresh)
			if err := t.merge(s, column, old, fresh); err != nil {
				return err
			}
		}
		if err := t.drop(old); err != nil {
			return err
		}
		old = nil
	}
	return b.SetSequence(to)
}

// merge writes one column of a segment from smaller segments and from sorted
// fresh entries, a chunk at a time.
func (t *tx) merge(s segment, column int, old []segment, fresh []entry) error {
	type source struct {
		rest chunk
		next uint64
	}
	sources := make([]source, len(old))
	var entries []entry
	for n := range s.chunks() {
		entries = entries[:0]
		for ; len(fresh) > 0 && s.chunkOf(fresh[0]) == n; fresh = fresh[1:] {
			entries = append(entries, fresh[0])
		}
		for i, o := range old {
			src := &sources[i]
			if n*o.chunks()/s.chunks() == src.next {
				var err error
				if src.rest, err = t.chunk(o.key(column, src.next)); err != nil {
					return err
				}
				src.next++
			}
			for ; src.rest.len() > 0 && s.chunkOf(src.rest.at(0)) == n; src.rest = src.rest[8:] {
				entries = append(entries, src.rest.at(0))
			}
		}
		slices.Sort(entries)
		key := s.key(column, n)
		value := append(make(storedriver.Fields, 0, len(key)+8*len(entries)+4), key...)
		for _, e := range entries {
			value = binary.BigEndian.AppendUint64(value, e)
		}
		if err := t.checkLeaves(string(indexBucket), key, boltfile.ToPut); err != nil {
			return err
		}
		if err := t.bolt.Bucket(indexBucket).Put(key, value.Seal()); err != nil {
			return err
		}
	}
	return nil
}

func (t *tx) drop(old []segment) error {
	b := t.bolt.Bucket(indexBucket)
	for _, s := range old {
		for _, column := range storedriver.Indexed {
			for n := range s.chunks() {
				key := s.key(column, n)
				if err := t.checkLeaves(string(indexBucket), key, boltfile.ToDelete); err != nil {
					return err
				}
				if err := b.Delete(key); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// verifyIndex rebuilds each segment from the records, and compares.
func (t *tx) verifyIndex() error {
	count, err := t.count()
	if err != nil {
		return err
	}
	for _, s := range segments(count) {
		var want [len(storedriver.Indexed)][]entry
		span := storedriver.Range{After: storedriver.Key{}.Int(s.start), Limit: int(s.size)}
		err := t.scan(storedriver.Certificates, span, func(row storedriver.Row) error {
			for i, column := range storedriver.Indexed {
				want[i] = appendEntry(want[i], row, column)
			}
			return nil
		})
		if err != nil {
			return err
		}
		for i, column := range storedriver.Indexed {
			if err := t.compare(s, column, want[i]); err != nil {
				return err
			}
		}
	}
	return nil
}

func (t *tx) compare(s segment, column int, want []entry) error {
	slices.Sort(want)
	same := true
	for n := range s.chunks() {
		c, err := t.chunk(s.key(column, n))
		if err != nil {
			return err
		}
		for i := 0; same && i < c.len(); i++ {
			same = len(want) > 0 && want[0] == c.at(i) && s.chunkOf(want[0]) == n
			if same {
				want = want[1:]
			}
		}
	}
	if !same || len(want) > 0 {
		return storedriver.Damaged("its index by %s disagrees with certificate records %d to %d",
			storedriver.Certificates.Columns[column].Name, s.start+1, s.start+s.size)
	}
	return nil
}
