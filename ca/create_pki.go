package ca

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/store"
)

// checkNewName refuses a name that is taken, or that cannot be a file's name.
func (p *PKI) checkNewName(cas *hierarchy.Hierarchy, name string) error {
	if err := hierarchy.CheckName(name); err != nil {
		return err
	}
	if a := cas.Find(name); a != nil {
		_ = p.folder.WriteCertificateFile(a) // This call may repeat one that was interrupted.
		return refusal.Suggest(refusal.New(NameTaken, "there is a CA %q already (%s)", name, a.State), hint.ChooseCAName)
	}
	// The file is written after the commit, so a crash cannot have left it behind.
	if _, err := os.Lstat(p.folder.CertPath(name)); err == nil {
		return refusal.Suggest(refusal.New(NameTaken, "%s exists, though the store knows no CA %q", p.folder.CertPath(name), name),
			hint.ChooseCANameOrAdopt)
	}
	return nil
}

// freeName returns base, or else the first of base-2, base-3 and so on that is
// free, and its number.
func (p *PKI) freeName(cas *hierarchy.Hierarchy, base string, first int) (string, int) {
	for n := first; ; n++ {
		name := base
		if n > 1 {
			name = fmt.Sprintf("%s-%d", base, n)
		}
		if _, err := os.Lstat(p.folder.CertPath(name)); err != nil && cas.Find(name) == nil {
			return name, n
		}
	}
}

// openOrCreate is Open for a call that may create the PKI. If there is no store,
// the first call of changeCAs creates one.
func openOrCreate(ctx context.Context, dir string, opts Options) (*PKI, *hierarchy.Hierarchy, error) {
	p, err := Open(ctx, dir, opts)
	if err == nil {
		cas, err := p.hierarchy(ctx)
		if err != nil {
			_ = p.Close() // err is what matters
			return nil, nil, err
		}
		return p, cas, nil
	} else if !errors.Is(err, store.ErrMissing) {
		return nil, nil, err
	}
	// A new store beside old keys would let their next CRL undo every revocation.
	for _, folder := range []string{"keys", "certs"} {
		if entries, _ := os.ReadDir(filepath.Join(dir, folder)); len(entries) > 0 {
			return nil, nil, hint.Suggest(errOccupied(dir, filepath.Join(dir, folder, entries[0].Name())),
				hint.ChooseFolderOrRestore)
		}
	}
	return newPKI(dir, opts), &hierarchy.Hierarchy{}, nil
}

func errOccupied(dir, path string) error {
	return fmt.Errorf("%s already holds a PKI, or part of one: %s: %w", dir, path, fs.ErrExist)
}

func (p *PKI) createStore(ctx context.Context) error {
	if err := durable.MkdirAll(p.folder.Dir, 0o755); err != nil {
		return err
	}
	return p.connect(ctx, store.Create)
}
