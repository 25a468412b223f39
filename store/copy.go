package store

import (
	"bytes"
	"cmp"
	"context"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// copyChunk is about how many bytes of rows are written at once.
const copyChunk = 4 << 20

// CopyTo makes a new store from one snapshot of this one, row for row, so that
// both have the same [Summary]. The copy has the current format. It appears whole or not at all, and never
// in place of another store. Damaged rows stop it, but lost ones are found
// only by [Store.Check].
func (s *Store) CopyTo(ctx context.Context, location string) error {
	d, err := storedriver.DriverOf(location)
	if err != nil {
		return err
	}
	return d.Create(ctx, location, s.opts.wait(), func(to storedriver.Tx) error {
		return s.View(ctx, func(tx *Tx) error {
			for _, table := range storedriver.TablesOf(tx.format) {
				if table == storedriver.Head {
					continue
				}
				if err := tx.copyTable(table, to); err != nil {
					return err
				}
			}
			if !tx.isUpgraded() {
				copied := &Tx{store: s, db: to, format: storedriver.Format, writable: true, head: tx.head}
				if err := copied.buildSearchIndex(); err != nil {
					return err
				}
			}
			h := tx.head
			h.movedTo = ""
			return to.Put(storedriver.Head, h.row())
		})
	})
}

func (tx *Tx) copyTable(table *storedriver.Table, to storedriver.Tx) error {
	var rows []storedriver.Row
	size := 0
	copied := uint64(0)
	flush := func() error {
		full := rows
		rows = nil
		size = 0
		return to.Append(table, full...)
	}
	err := tx.scan(table, storedriver.Range{}, func(row storedriver.Row) error {
		copied++
		if table == storedriver.Certificates && row.ID() != copied {
			return tx.damaged("certificate record %d is missing", copied)
		}
		rows = append(rows, bytes.Clone(row))
		size += len(row)
		if size < copyChunk {
			return nil
		}
		return flush()
	})
	if err != nil {
		return err
	}
	return flush()
}

// SetAside moves a store, intact or damaged, out of its location once running
// transactions have ended, and returns its new location. Nothing is deleted:
// a file is renamed, and so is a database's schema. A process that has the store
// open gets [ErrMissing] until another store takes its place, and then uses that.
func SetAside(ctx context.Context, location string, opts Options) (string, error) {
	d, err := storedriver.DriverOf(location)
	if err != nil {
		return "", err
	}
	return d.SetAside(ctx, location, opts.wait())
}

// Name returns a location as it may be shown: without any password.
func Name(location string) string {
	d, err := storedriver.DriverOf(location)
	if err != nil {
		return storedriver.Scheme(location) + "://"
	}
	return d.Name(location)
}

// checkedSummary returns the summary of a store that passes its check.
func (s *Store) checkedSummary(ctx context.Context) (Summary, error) {
	summary, damage, err := s.Check(ctx)
	return summary, cmp.Or(err, cmp.Or(damage...))
}
