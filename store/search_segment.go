package store

import (
	"cmp"
	"encoding/binary"
	"hash/fnv"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// The search index finds certificates by the fields that never change. It
// answers in the order of IDs, for any combination of fields, on every kind of
// database. docs/store.md describes its format.
//
// A B-tree for each field would rewrite a page for every new certificate. So
// the index is a series of segments, each for a range of IDs, which are merged
// but never edited. The number of certificates alone decides the segments. A
// reader therefore knows which rows must exist, and notices a lost one. The
// newest certificates, fewer than minSegment, are searched one by one.
const (
	minSegment = 1 << 9
	maxSegment = 1 << 18

	blockSize   = 64  // the IDs of one posting: the bits of its mask
	chunkLength = 256 // postings
	postingSize = 20  // bytes
	termSize    = 8
)

// A term is a field's number in the top 4 bits, and 60 bits of its value.
type term uint64

// The fields. Their numbers are stored.
const (
	fieldCA term = (1 + iota) << 60
	fieldProfile
	fieldTemplate
	fieldLot
	fieldTitle
	fieldNotAfter
	fieldRecorded
	fieldMeterNumber

	maxTermValue term = 1<<60 - 1
)

// textTerm keeps a hash of the text. A search checks each record that it finds.
func textTerm(field term, text string) term {
	hash := fnv.New64a()
	_, _ = hash.Write([]byte(text)) // never fails
	return field | term(hash.Sum64())&maxTermValue
}

// timeTerm keeps the seconds since the year 1, so that terms sort as times do.
func timeTerm(field term, t time.Time) term {
	return field | term(max(0, t.Unix()-time.Time{}.Unix()))&maxTermValue
}

// titleTerm drops the last hex digit. A whole system title has another index.
func titleTerm(title uint64) term { return fieldTitle | term(title>>4) }

// meterNumberTerm keeps a system title's last seven hex digits but one, so that
// consecutive meters share their postings.
func meterNumberTerm(title uint64) term { return fieldMeterNumber | term(title&(1<<28-1)>>4) }

// A posting says which certificates of one block have a term. Bit i of the mask
// stands for the ID block*blockSize + i + 1.
type posting struct {
	term  term
	block uint32
	mask  uint64
}

func comparePostings(a, b posting) int {
	if a.term != b.term {
		return cmp.Compare(a.term, b.term)
	}
	return cmp.Compare(a.block, b.block)
}

// blockOf returns the block of an ID, and its bit in that block's masks.
func blockOf(id uint64) (block uint32, bit uint64) {
	return uint32((id - 1) / blockSize), 1 << ((id - 1) % blockSize)
}

// A postingList collects the postings of one segment.
type postingList struct {
	postings []posting
	// recent has the positions of each field's last two postings. Neighbours
	// mostly share their terms, or alternate as a meter's two profiles do.
	recent [16][2]int
}

func (l *postingList) addCertificate(c *Certificate) {
	l.add(c.ID, textTerm(fieldCA, c.CA))
	l.add(c.ID, textTerm(fieldProfile, string(c.Profile)))
	l.add(c.ID, textTerm(fieldTemplate, c.Template))
	l.add(c.ID, timeTerm(fieldNotAfter, c.NotAfter))
	l.add(c.ID, timeTerm(fieldRecorded, c.Recorded))
	if c.Lot != "" {
		l.add(c.ID, textTerm(fieldLot, c.Lot))
	}
	if c.HasTitle {
		title := binary.BigEndian.Uint64(c.Title[:])
		l.add(c.ID, titleTerm(title))
		l.add(c.ID, meterNumberTerm(title))
	}
}

func (l *postingList) add(id uint64, t term) {
	block, bit := blockOf(id)
	recent := &l.recent[t>>60]
	for _, at := range recent {
		if at < len(l.postings) && l.postings[at].term == t && l.postings[at].block == block {
			l.postings[at].mask |= bit
			return
		}
	}
	*recent = [2]int{len(l.postings), recent[0]}
	l.postings = append(l.postings, posting{t, block, bit})
}

// sorted returns the postings in order, one for each term and block.
func (l *postingList) sorted() []posting {
	slices.SortFunc(l.postings, comparePostings)
	merged := l.postings[:0]
	for _, p := range l.postings {
		if last := len(merged) - 1; last >= 0 && comparePostings(merged[last], p) == 0 {
			merged[last].mask |= p.mask
		} else {
			merged = append(merged, p)
		}
	}
	return merged
}

// A segment indexes the IDs from start+1 to start+size.
type segment struct{ start, size uint64 }

func (s segment) end() uint64 { return s.start + s.size }

// segmentsOf returns the segments of a store with count certificates: the
// largest that fit, where each size is eight times the next.
func segmentsOf(count uint64) (list []segment) {
	var start uint64
	for size := uint64(maxSegment); size >= minSegment; size /= 8 {
		for ; count-start >= size; start += size {
			list = append(list, segment{start, size})
		}
	}
	return list
}

// key returns the key of a chunk. Chunk 0 is the directory.
func (s segment) key(chunk int) storedriver.Key {
	return storedriver.Key{}.Int(s.start).Int(s.size).Int(uint64(chunk))
}

// rows returns the segment's directory, and then its chunks of postings.
func (s segment) rows(postings []posting) []storedriver.Row {
	rows := []storedriver.Row{nil}
	var firstTerms []byte
	for chunk := range slices.Chunk(postings, chunkLength) {
		firstTerms = binary.BigEndian.AppendUint64(firstTerms, uint64(chunk[0].term))
		content := make([]byte, 0, len(chunk)*postingSize)
		for _, p := range chunk {
			content = binary.BigEndian.AppendUint64(content, uint64(p.term))
			content = binary.BigEndian.AppendUint32(content, p.block)
			content = binary.BigEndian.AppendUint64(content, p.mask)
		}
		rows = append(rows, s.key(len(rows)).Bytes(content).Seal())
	}
	rows[0] = s.key(0).Bytes(firstTerms).Seal()
	return rows
}

// A directory holds the first term of each chunk of a segment.
type directory []byte

func (d directory) len() int             { return len(d) / termSize }
func (d directory) firstTerm(i int) term { return term(binary.BigEndian.Uint64(d[i*termSize:])) }

// A chunk holds sorted postings.
type chunk []byte

func (c chunk) len() int { return len(c) / postingSize }

func (c chunk) posting(i int) posting {
	b := c[i*postingSize:]
	return posting{term(binary.BigEndian.Uint64(b)), binary.BigEndian.Uint32(b[termSize:]), binary.BigEndian.Uint64(b[termSize+4:])}
}

// readChunks returns the content of chunks or directories, which must exist. It
// is valid until the transaction next writes.
func (tx *Tx) readChunks(keys []storedriver.Key) ([][]byte, error) {
	rows, err := tx.get(storedriver.SearchChunks, keys...)
	if err != nil {
		return nil, err
	}
	const contentColumn = 3
	contents := make([][]byte, len(rows))
	for i, row := range rows {
		if row == nil {
			return nil, tx.damaged("a part of its search index is missing")
		}
		contents[i] = row.Field(contentColumn)
	}
	return contents, nil
}

func (tx *Tx) readDirectories(segments []segment) ([][]byte, error) {
	keys := make([]storedriver.Key, len(segments))
	for i, s := range segments {
		keys[i] = s.key(0)
	}
	return tx.readChunks(keys)
}
