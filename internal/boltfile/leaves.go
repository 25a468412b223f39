package boltfile

import (
	"bytes"
	"context"
	"sort"
)

// leaves are a bucket's leaf pages as they were when the file was opened.
// Each is checked before bbolt could rewrite it. So one that is unchecked is
// still in its place, and can be read while a commit is under way.
type leaves struct {
	list    []leaf
	checked int
}

type leaf struct {
	id      uint64
	first   []byte // its first key; nil for a bucket's only leaf
	checked bool
}

// A Purpose decides which leaves beside that of a key are checked.
type Purpose uint8

// The purposes.
const (
	ToPut    Purpose = iota
	ToSearch         // a search may end on a neighbour
	ToDelete         // bbolt may merge the leaf with a neighbour
)

// Check checks, once, the leaves that bbolt is about to rely on for a key.
func (p *Pages) Check(bucket string, key []byte, why Purpose) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	all := p.buckets[bucket]
	if all == nil || all.checked == len(all.list) {
		return nil
	}
	at := len(all.list) - 1
	if bytes.Compare(all.list[at].first, key) > 0 {
		at = max(0, sort.Search(at, func(i int) bool { return bytes.Compare(all.list[i].first, key) > 0 })-1)
	}
	if err := p.checkLeaf(all, at); err != nil || why == ToPut {
		return err
	}
	left := at - 1
	right := at + 1
	// Checked leaves may have been merged since, which makes the nearest
	// unchecked ones the neighbours.
	for why == ToDelete && left >= 0 && all.list[left].checked {
		left--
	}
	for why == ToDelete && right < len(all.list) && all.list[right].checked {
		right++
	}
	if err := p.checkLeaf(all, left); err != nil {
		return err
	}
	return p.checkLeaf(all, right)
}

// elementsAndKey is enough of any leaf to hold its elements and first key.
const elementsAndKey = 2 << 20

func (p *Pages) checkLeaf(all *leaves, i int) error {
	if i < 0 || i >= len(all.list) || all.list[i].checked {
		return nil
	}
	l := &all.list[i]
	g, err := p.read(l.id, make(page, p.size))
	if err != nil {
		return err
	}
	size := (1 + g.extra()) * p.size
	for n := range g.extra() {
		if p.isClaimed(l.id + 1 + n) {
			return badPage(l.id)
		}
	}
	if g.extra() > 0 {
		if g, err = p.read(l.id, make(page, min(size, elementsAndKey))); err != nil {
			return err
		}
	}
	if end, ok := g.extent(false); !ok || g.kind() != leafPage || end > size || end <= size-p.size {
		return badPage(l.id)
	}
	if l.first != nil {
		if g.len() == 0 {
			return badPage(l.id)
		}
		if key, end, _ := g.element(0); end > uint64(len(g)) || !bytes.Equal(g[key:end], l.first) {
			return badPage(l.id)
		}
	}
	l.checked = true
	all.checked++
	return nil
}

// CheckAll checks every leaf that has not been checked yet.
func (p *Pages) CheckAll(ctx context.Context) (err error) {
	if !p.writable { // then few leaves were kept, and nothing commits meanwhile
		if p, err = ReadPages(p.file, true); err != nil {
			return err
		}
	}
	for _, all := range p.buckets {
		for i := range all.list {
			if err := ctx.Err(); err != nil {
				return err
			}
			p.mu.Lock()
			err := p.checkLeaf(all, i)
			p.mu.Unlock()
			if err != nil {
				return err
			}
		}
	}
	return nil
}
