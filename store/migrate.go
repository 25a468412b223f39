package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A Migrated is the outcome of [Migrate]. Its locations hold no password.
type Migrated struct {
	Summary
	From, To string
	Aside    string // where the old store now is; "" if it was at To already
}

// MigrateOptions say where a store goes, and who sends it there.
type MigrateOptions struct {
	Options
	URL   string // of a database, or "" for the folder's own file
	Actor string
}

// Migrate moves a PKI folder's store, and points the folder to the new location.
//
// First the old store stops taking changes, from any process. It is copied,
// the copy is checked, the folder is switched, and the old store is set aside.
// So at no moment do two stores take changes. After a failure the old one stays
// in use. After a crash, call Migrate again, with the new location or the old one.
func Migrate(ctx context.Context, dir string, o MigrateOptions) (*Migrated, error) {
	url := o.URL
	actor := o.Actor
	opts := o.Options
	if err := checkURL(url); err != nil {
		return nil, err
	}
	from, err := Locate(dir)
	if err != nil {
		return nil, err
	}
	old, err := Open(ctx, from, opts)
	if err != nil {
		return nil, err
	}
	defer old.Close()
	m := &Migrated{From: old.name, To: cmp.Or(url, filepath.Join(dir, FileName))}
	if m.Summary, err = old.checkedSummary(ctx); err != nil {
		return nil, err
	}
	if m.From == m.To {
		return m, old.markMoved(ctx, "", actor)
	}
	if err := old.setAsideEarlierCopy(ctx, m.To); err != nil {
		return nil, err
	}
	if err := old.markMoved(ctx, m.To, actor); err != nil {
		return nil, err
	}
	if err := old.copyAndSwitch(ctx, dir, url, m); err != nil {
		// A switch that only failed to be synced must not leave two stores.
		if now, _ := Locate(dir); now == from {
			_ = old.markMoved(context.WithoutCancel(ctx), "", actor) // else Update says what to do
		}
		return nil, err
	}
	if err := old.Close(); err != nil {
		return nil, err
	}
	if m.Aside, err = SetAside(ctx, from, opts); err != nil {
		return nil, fmt.Errorf("the store has moved to %s, but the old one, which takes no more changes, was not set aside: %w", m.To, err)
	}
	m.Aside = Name(m.Aside)
	return m, nil
}

func checkURL(url string) error {
	if url == "" {
		return nil
	}
	d, err := storedriver.DriverOf(url)
	switch {
	case err != nil:
		return err
	case storedriver.Scheme(url) == "":
		return hint.With(errors.New("the new location is not a database's URL"), "write it as postgres://USER@HOST/DATABASE")
	case d.Name(url) != url:
		return hint.With(errors.New("the URL holds a password or is malformed, so it cannot be saved"),
			"write it as postgres://USER@HOST/DATABASE, and give the password through PGPASSWORD, PGPASSFILE or ~/.pgpass")
	}
	return nil
}

// markMoved stops all changes, or with to == "" allows them again.
func (s *Store) markMoved(ctx context.Context, to, actor string) error {
	return s.transact(ctx, true, func(tx *Tx) error {
		if tx.head.movedTo == to {
			return nil
		}
		note := "the store moves to " + to
		if to == "" {
			note = "the move to " + tx.head.movedTo + " is cancelled"
		}
		tx.head.movedTo = to
		return tx.Note(actor, note)
	})
}

// setAsideEarlierCopy sets aside what an interrupted move left at a location: an earlier
// state of this very store, which has nothing that this one lacks.
func (s *Store) setAsideEarlierCopy(ctx context.Context, location string) error {
	other, err := Open(ctx, location, s.opts)
	if errors.Is(err, ErrMissing) {
		return nil
	} else if err != nil {
		return err
	}
	var theirs head
	err = other.View(ctx, func(tx *Tx) error { theirs = tx.head; return nil })
	closeErr := other.Close()
	if err := cmp.Or(err, closeErr); err != nil {
		return err
	}
	err = s.View(ctx, func(tx *Tx) error {
		same, err := tx.Log(LogQuery{After: max(theirs.logLength, 1) - 1, Limit: 1})
		// Every move is logged. A store whose log is this one's in full,
		// with no move under way, is this one under another name.
		if err == nil && (len(same) == 0 || same[0].Hash != theirs.logHash ||
			theirs.logHash == tx.head.logHash && (tx.head.movedTo == "") == (theirs.movedTo == "")) {
			return storedriver.Named(location, hint.With(ErrExists, "choose an empty database, or another schema with ?search_path=NAME"))
		}
		return err
	})
	if err == nil {
		_, err = SetAside(ctx, location, s.opts)
	}
	return err
}

// copyAndSwitch copies a store that takes no changes, and switches the folder.
func (s *Store) copyAndSwitch(ctx context.Context, dir, url string, m *Migrated) error {
	if err := s.CopyTo(ctx, m.To); err != nil {
		return err
	}
	copied, err := Open(ctx, m.To, s.opts)
	if err != nil {
		return err
	}
	defer copied.Close()
	if m.Summary, err = copied.checkedSummary(ctx); err != nil {
		return err
	}
	return s.transact(ctx, true, func(tx *Tx) error {
		if tx.head.movedTo != m.To || tx.head.logHash != m.LogHash {
			return tx.fail(conflict("another process is moving the store too"))
		}
		path := filepath.Join(dir, URLFileName)
		if url != "" {
			return durable.Replace(path, []byte(url+"\n"), 0o644)
		}
		return durable.Remove(path)
	})
}
