package store

import (
	"math"
	"math/bits"
	"slices"
	"sort"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A search reads several segments at once, to save round trips. These bound what
// it reads before it knows whether the page is full.
const (
	segmentsAtOnce = 64
	chunksAtOnce   = 64
)

// A termRange is the terms from low to high, both included.
type termRange struct{ low, high term }

// A filter is a query as the search index sees it.
type filter struct {
	ranges []termRange // a certificate must have a term in each
	states []State     // those selected; nil for all
	ids    idRange
	newest bool
}

// chunksOf returns the positions of the chunks that may hold terms of r.
func (d directory) chunksOf(r termRange) (first, end int) {
	first = sort.Search(d.len(), func(i int) bool { return d.firstTerm(i) >= r.low })
	end = sort.Search(d.len(), func(i int) bool { return d.firstTerm(i) > r.high })
	return max(0, first-1), end
}

// A segmentSearch is what one segment needs to read.
type segmentSearch struct {
	segment
	keys   []storedriver.Key
	ranges []termRange
	chunks []int // for each range, how many of keys are its chunks
}

func (f *filter) plan(s segment, d directory) segmentSearch {
	search := segmentSearch{segment: s, ranges: f.ranges}
	for _, r := range f.ranges {
		first, end := d.chunksOf(r)
		for n := first; n < end; n++ {
			search.keys = append(search.keys, s.key(1+n))
		}
		search.chunks = append(search.chunks, max(0, end-first))
	}
	return search
}

// searchSegments calls visit, in the filter's order, with the mask of each block
// that has certificates which pass the filter. It stops when visit returns false.
func (tx *Tx) searchSegments(f *filter, visit func(block uint64, mask uint64) bool) error {
	segments := slices.DeleteFunc(segmentsOf(tx.head.certificates), func(s segment) bool {
		return s.end() <= f.ids.after || s.start >= f.ids.last
	})
	if f.newest {
		slices.Reverse(segments)
	}
	for group := range slices.Chunk(segments, segmentsAtOnce) {
		searches, err := tx.planSearches(f, group)
		if err != nil {
			return err
		}
		for len(searches) > 0 {
			n := countWithinBudget(searches)
			more, err := tx.runSearches(f, searches[:n], visit)
			if err != nil || !more {
				return err
			}
			searches = searches[n:]
		}
	}
	return nil
}

func (tx *Tx) planSearches(f *filter, segments []segment) ([]segmentSearch, error) {
	directories := make([][]byte, len(segments))
	if len(f.ranges) > 0 {
		var err error
		directories, err = tx.readDirectories(segments)
		if err != nil {
			return nil, err
		}
	}
	searches := make([]segmentSearch, len(segments))
	for i, s := range segments {
		searches[i] = f.plan(s, directories[i])
	}
	return searches, nil
}

// countWithinBudget returns how many searches to run together: at least one.
func countWithinBudget(searches []segmentSearch) int {
	chunks := 0
	for i, search := range searches {
		chunks += len(search.keys)
		if i > 0 && chunks > chunksAtOnce {
			return i
		}
	}
	return len(searches)
}

func (tx *Tx) runSearches(f *filter, searches []segmentSearch, visit func(block, mask uint64) bool) (more bool, err error) {
	var keys []storedriver.Key
	var spans []uint64
	for _, search := range searches {
		keys = append(keys, search.keys...)
		for span := spanOf(search.start + 1); f.states != nil && span <= spanOf(search.end()); span++ {
			spans = append(spans, span)
		}
	}
	chunks, err := tx.readChunks(keys)
	if err != nil {
		return false, err
	}
	states, err := tx.readSpans(slices.Compact(spans))
	if err != nil {
		return false, err
	}
	var masks, scratch []uint64
	for _, search := range searches {
		blocks := int(search.size / blockSize)
		masks = slices.Grow(masks[:0], blocks)[:blocks]
		scratch = slices.Grow(scratch[:0], blocks)[:blocks]
		f.selectByState(masks, search.segment, states)
		search.narrowByTerms(masks, scratch, chunks[:len(search.keys)])
		chunks = chunks[len(search.keys):]
		if !f.visitMasks(search.segment, masks, visit) {
			return false, nil
		}
	}
	return true, nil
}

// selectByState sets masks to the segment's certificates in the filter's states.
func (f *filter) selectByState(masks []uint64, s segment, rows map[uint64]storedriver.Row) {
	// A certificate without a mark is valid. So start with what valid ones get,
	// and flip those whose marked state gets the opposite.
	wantsValid := f.states == nil || slices.Contains(f.states, Valid)
	clear(masks)
	for i := 0; wantsValid && i < len(masks); i++ {
		masks[i] = math.MaxUint64
	}
	for span := spanOf(s.start + 1); f.states != nil && span <= spanOf(s.end()); span++ {
		offset := int((span-1)*spanBlocks) - int(s.start/blockSize)
		eachMark(rows[span], func(state, block int, mask uint64) {
			i := offset + block
			if i >= 0 && i < len(masks) && slices.Contains(f.states, markedStates[state]) != wantsValid {
				masks[i] ^= mask
			}
		})
	}
}

// narrowByTerms clears in masks the certificates that lack a term of some range.
func (s *segmentSearch) narrowByTerms(masks, scratch []uint64, chunks [][]byte) {
	firstBlock := uint32(s.start / blockSize)
	for n, r := range s.ranges {
		clear(scratch)
		for _, content := range chunks[:s.chunks[n]] {
			for i := range chunk(content).len() {
				p := chunk(content).posting(i)
				if at := p.block - firstBlock; r.low <= p.term && p.term <= r.high && uint64(at) < uint64(len(scratch)) {
					scratch[at] |= p.mask
				}
			}
		}
		chunks = chunks[s.chunks[n]:]
		for i := range masks {
			masks[i] &= scratch[i]
		}
	}
}

func (f *filter) visitMasks(s segment, masks []uint64, visit func(block, mask uint64) bool) (more bool) {
	for i := range masks {
		if f.newest {
			i = len(masks) - 1 - i
		}
		if masks[i] == 0 {
			continue
		}
		block := s.start/blockSize + uint64(i)
		mask := masks[i] & maskUpTo(block, f.ids.last) &^ maskUpTo(block, f.ids.after)
		if mask != 0 && !visit(block, mask) {
			return false
		}
	}
	return true
}

// maskUpTo returns the mask of a block's IDs that are not above id.
func maskUpTo(block, id uint64) uint64 {
	if id <= block*blockSize {
		return 0
	}
	return 1<<(id-block*blockSize) - 1 // a shift by 64 or more gives 0, and so all bits
}

// searchIDs returns the first IDs that pass the filter, up to limit.
func (tx *Tx) searchIDs(f *filter, limit int) (ids []uint64, err error) {
	err = tx.searchSegments(f, func(block, mask uint64) bool {
		for mask != 0 && len(ids) < limit {
			bit := bits.TrailingZeros64(mask)
			if f.newest {
				bit = bits.Len64(mask) - 1
			}
			ids = append(ids, block*blockSize+uint64(bit)+1)
			mask &^= 1 << bit
		}
		return len(ids) < limit
	})
	return ids, err
}
