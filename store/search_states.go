package store

import (
	"encoding/binary"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A certificate's state changes, so it is not in the segments. One row for each
// span of IDs marks those that are pending, on hold and revoked. Valid ones are
// not marked, so that issuing one rewrites nothing.
const (
	spanSize   = 1 << 15
	spanBlocks = spanSize / blockSize

	markSize = 10 // bytes: a block's number within its span, and its mask
)

// markedStates are the columns of storedriver.SearchStates after the key.
var markedStates = [...]State{Pending, OnHold, Revoked}

// A stateSpan has a mask for each marked state and each block of one span.
type stateSpan [len(markedStates)][spanBlocks]uint64

// spanOf returns the number of an ID's span. They count from 1.
func spanOf(id uint64) uint64 { return (id-1)/spanSize + 1 }

func startsSpan(id uint64) bool { return (id-1)%spanSize == 0 }

func (s *stateSpan) set(id uint64, state State) {
	block, bit := blockOf(id)
	for i, marked := range markedStates {
		s[i][block%spanBlocks] &^= bit
		if marked == state {
			s[i][block%spanBlocks] |= bit
		}
	}
}

// row leaves out the blocks that have no mark.
func (s *stateSpan) row(span uint64) storedriver.Row {
	f := storedriver.Fields{}.Int(span)
	for i := range s {
		var marks []byte
		for block, mask := range &s[i] {
			if mask != 0 {
				marks = binary.BigEndian.AppendUint16(marks, uint16(block))
				marks = binary.BigEndian.AppendUint64(marks, mask)
			}
		}
		f = f.Bytes(marks)
	}
	return f.Seal()
}

// eachMark visits the masks in a row of storedriver.SearchStates. State is a
// position in markedStates, and block counts from the start of the span.
func eachMark(row storedriver.Row, visit func(state, block int, mask uint64)) {
	for state := range markedStates {
		for marks := row.Field(1 + state); len(marks) >= markSize; marks = marks[markSize:] {
			visit(state, int(binary.BigEndian.Uint16(marks))%spanBlocks, binary.BigEndian.Uint64(marks[2:]))
		}
	}
}

// readSpans returns the rows of spans, which must exist.
func (tx *Tx) readSpans(spans []uint64) (map[uint64]storedriver.Row, error) {
	keys := make([]storedriver.Key, len(spans))
	for i, span := range spans {
		keys[i] = idKey(span)
	}
	rows, err := tx.get(storedriver.SearchStates, keys...)
	if err != nil {
		return nil, err
	}
	found := make(map[uint64]storedriver.Row, len(rows))
	for i, row := range rows {
		if row == nil {
			return nil, tx.damaged("a part of its search index is missing")
		}
		found[spans[i]] = row
	}
	return found, nil
}

// indexStates marks the states of certificates. Those with an ID above oldCount
// have just been added.
func (tx *Tx) indexStates(list []*Certificate, oldCount uint64) error {
	changed := map[uint64]*stateSpan{}
	var stored []uint64
	for _, c := range list {
		isNew := c.ID > oldCount
		span := spanOf(c.ID)
		if changed[span] != nil || isNew && c.State == Valid && !startsSpan(c.ID) {
			continue
		}
		changed[span] = new(stateSpan)
		if !isNew || !startsSpan(c.ID) {
			stored = append(stored, span)
		}
	}
	oldRows, err := tx.readSpans(stored)
	if err != nil {
		return err
	}
	for span, row := range oldRows {
		eachMark(row, func(state, block int, mask uint64) { changed[span][state][block] = mask })
	}
	for _, c := range list {
		if s := changed[spanOf(c.ID)]; s != nil {
			s.set(c.ID, c.State)
		}
	}
	var rows []storedriver.Row
	for span, s := range changed {
		rows = append(rows, s.row(span))
	}
	return tx.put(storedriver.SearchStates, rows...)
}
