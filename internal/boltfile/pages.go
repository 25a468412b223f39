package boltfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
	"sync"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// bbolt's file layout, version 2, which is in the machine's byte order.
const (
	boltMagic   = 0xED0CDAED
	headerSize  = 16 // a page's ID (8 bytes), type (2), element count (2) and extra pages (4)
	elementSize = 16
	metaSize    = 64

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10

	maxDepth = 16
)

var (
	u16 = binary.NativeEndian.Uint16
	u32 = binary.NativeEndian.Uint32
	u64 = binary.NativeEndian.Uint64
)

// Pages is what was learnt of a file's structure when it was opened.
//
// A damaged pointer could send bbolt round a loop until the stack overflows,
// which Go cannot recover from, and a damaged free list could make it write
// over live records. So the branch pages and the free list, a thousandth of
// the file, are read first: every page must be claimed once at most. A leaf
// is checked before bbolt rewrites it. Pages written since then are trusted.
type Pages struct {
	file     *os.File
	size     uint64 // of a page
	count    uint64
	claimed  []uint64 // a bit for each page that is free, a branch, or starts a leaf
	writable bool

	mu      sync.Mutex
	buckets map[string]*leaves
}

type meta struct{ pageSize, root, freelist, count, txid uint64 }

// readMeta reads one of the two headers. If it is damaged, bbolt uses the other
// one, and so silently drops the last transaction. A header fits in a sector,
// so a power cut does not tear it.
func readMeta(f *os.File, offset uint64) (meta, error) {
	var page [headerSize + metaSize]byte
	if _, err := f.ReadAt(page[:], int64(offset)); err != nil {
		return meta{}, readError(err)
	}
	m := page[headerSize:]
	sum := fnv.New64a()
	_, _ = sum.Write(m[:56])
	if offset == 0 && u32(m) != boltMagic {
		return meta{}, storedriver.Damaged("the file does not begin as a store does")
	}
	if size := u32(m[8:]); sum.Sum64() != u64(m[56:]) || size < 1024 || size > 1<<20 {
		return meta{}, storedriver.Damaged("its header does not match its checksum")
	}
	return meta{uint64(u32(m[8:])), u64(m[16:]), u64(m[32:]), u64(m[40:]), u64(m[48:])}, nil
}

func readError(err error) error {
	if errors.Is(err, io.EOF) {
		return storedriver.ErrTruncated
	}
	return fmt.Errorf("cannot read the store: %w", input.Cause(err))
}

// ReadPages checks the structure of a locked file. Unless it is writable,
// [Pages.Check] looks only at the leaves of a store's values.
func ReadPages(f *os.File, writable bool) (*Pages, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, readError(err)
	}
	if info.Size() == 0 {
		return nil, storedriver.ErrEmpty
	}
	m, err := readMeta(f, 0)
	if err != nil {
		return nil, err
	}
	if other, err := readMeta(f, m.pageSize); err != nil {
		return nil, err
	} else if other.txid > m.txid {
		m = other
	}
	if m.count > uint64(info.Size())/m.pageSize {
		return nil, fmt.Errorf("%w, to %d of %d bytes", storedriver.ErrTruncated, info.Size(), m.count*m.pageSize)
	}
	p := &Pages{file: f, size: m.pageSize, count: m.count, writable: writable,
		claimed: make([]uint64, m.count/64+1), buckets: map[string]*leaves{}}
	if err := p.readFreelist(m.freelist); err != nil {
		return nil, err
	}
	return p, p.readBuckets(m.root)
}

func badPage(id uint64) error { return storedriver.Damaged("page %d is malformed or misplaced", id) }

func (p *Pages) isClaimed(id uint64) bool { return p.claimed[id/64]&(1<<(id%64)) != 0 }

func (p *Pages) claim(id uint64) error {
	if id < 2 || id >= p.count || p.isClaimed(id) {
		return badPage(id)
	}
	p.claimed[id/64] |= 1 << (id % 64)
	return nil
}

// A page is a header and its elements, which may extend over further pages.
type page []byte

func (g page) kind() uint16  { return u16(g[8:]) }
func (g page) len() int      { return int(u16(g[10:])) }
func (g page) extra() uint64 { return uint64(u32(g[12:])) }

// read fills g from the start of a page.
func (p *Pages) read(id uint64, g page) (page, error) {
	if _, err := p.file.ReadAt(g, int64(id*p.size)); err != nil {
		return nil, readError(err)
	}
	if u64(g) != id || id+g.extra() >= p.count {
		return nil, badPage(id)
	}
	return g, nil
}

// readWhole reads a claimed page of some kind, and claims its extra pages.
func (p *Pages) readWhole(id uint64, kind uint16, buffer page) (page, error) {
	g, err := p.read(id, buffer)
	if err != nil {
		return nil, err
	}
	if g.kind() != kind {
		return nil, badPage(id)
	}
	for i := range g.extra() {
		if err := p.claim(id + 1 + i); err != nil {
			return nil, err
		}
	}
	if g.extra() > 0 {
		return p.read(id, make(page, (1+g.extra())*p.size))
	}
	return g, nil
}

func (p *Pages) readFreelist(id uint64) error {
	if err := p.claim(id); err != nil {
		return err
	}
	g, err := p.readWhole(id, freelistPage, make(page, p.size))
	if err != nil {
		return err
	}
	n := uint64(g.len())
	ids := g[headerSize:]
	if n == 0xFFFF {
		n = u64(ids)
		ids = ids[8:]
	}
	if n > uint64(len(ids)/8) {
		return badPage(id)
	}
	for i := range n {
		if err := p.claim(u64(ids[8*i:])); err != nil {
			return err
		}
	}
	return nil
}

// element returns where the key and value of an element lie. In a branch the
// value is empty.
func (g page) element(i int) (key, value, end uint64) {
	e := g[headerSize+i*elementSize:]
	if g.kind() == leafPage {
		e = e[4:] // after the flags
		end = uint64(u32(e[8:]))
	}
	key = uint64(headerSize+i*elementSize) + uint64(u32(e))
	value = key + uint64(u32(e[4:]))
	return key, value, value + end
}

// extent returns where the page's content ends. bbolt packs keys and values
// right behind the elements, so any changed count, position or size shows.
func (g page) extent(buckets bool) (end uint64, ok bool) {
	end = uint64(headerSize + g.len()*elementSize)
	if end > uint64(len(g)) {
		return 0, false
	}
	for i := range g.len() {
		key, value, next := g.element(i)
		flags := u32(g[headerSize+i*elementSize:])
		if key != end || value == key || g.kind() == leafPage && (flags > 1 || (flags == 1) != buckets) {
			return 0, false
		}
		end = next
	}
	return end, true
}

func (g page) wellFormed(buckets bool) bool {
	end, ok := g.extent(buckets)
	return ok && end <= uint64(len(g))
}

// readBuckets reads the tree that lists the buckets, and then each of them.
func (p *Pages) readBuckets(root uint64) error {
	var lists []uint64
	if err := p.readTree(root, func(id uint64, _ []byte) { lists = append(lists, id) }); err != nil {
		return err
	}
	for _, id := range lists {
		g, err := p.readWhole(id, leafPage, make(page, p.size))
		if err != nil {
			return err
		}
		if !g.wellFormed(true) {
			return badPage(id)
		}
		for i := range g.len() {
			key, value, end := g.element(i)
			if err := p.readBucket(string(g[key:value]), g[value:end]); err != nil {
				return err
			}
		}
	}
	return nil
}

// readBucket takes a bucket's root page and sequence, and after them the one
// leaf of a bucket that is too small for a page of its own.
func (p *Pages) readBucket(name string, header []byte) error {
	if len(header) == 16 {
		// A reader needs leaves only where no count shows that a record is lost.
		if !p.writable && name != storedriver.Values.Name {
			return p.readTree(u64(header), nil)
		}
		all := &leaves{}
		p.buckets[name] = all
		return p.readTree(u64(header), func(id uint64, first []byte) { all.list = append(all.list, leaf{id: id, first: first}) })
	}
	if len(header) >= 16+headerSize && u64(header) == 0 {
		g := page(header[16:])
		if end, ok := g.extent(false); ok && g.kind() == leafPage && end == uint64(len(g)) {
			return nil
		}
	}
	return storedriver.Damaged("its table %q is malformed", name)
}

// readTree claims the pages of a tree and visits its leaves in order, without
// reading them: all lie at the depth of the first.
func (p *Pages) readTree(root uint64, visit func(id uint64, first []byte)) error {
	leafDepth := -1
	var buffers [maxDepth + 1]page
	var walk func(id uint64, first []byte, depth int) error
	walk = func(id uint64, first []byte, depth int) error {
		if err := p.claim(id); err != nil {
			return err
		}
		if leafDepth < 0 {
			if g, err := p.read(id, make(page, headerSize)); err != nil {
				return err
			} else if g.kind() == leafPage {
				leafDepth = depth
			}
		}
		if depth == leafDepth {
			if visit != nil {
				visit(id, first)
			}
			return nil
		}
		if visit != nil || buffers[depth] == nil { // the visitor keeps keys
			buffers[depth] = make(page, p.size)
		}
		g, err := p.readWhole(id, branchPage, buffers[depth])
		if err != nil {
			return err
		}
		if depth == maxDepth || g.len() == 0 || !g.wellFormed(false) {
			return badPage(id)
		}
		for i := range g.len() {
			key, end, _ := g.element(i)
			if i == 0 && first != nil && !bytes.Equal(first, g[key:end]) {
				return badPage(id)
			}
			if err := walk(u64(g[headerSize+i*elementSize+8:]), g[key:end], depth+1); err != nil {
				return err
			}
		}
		return nil
	}
	return walk(root, nil, 0)
}
