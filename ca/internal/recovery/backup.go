package recovery

import (
	"archive/zip"
	"bufio"
	"compress/flate"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/store"
)

// BackupOptions is documented in package ca.
type BackupOptions struct {
	Keys bool
}

// BackedUp is documented in package ca.
type BackedUp struct {
	store.Summary
	KeysIncluded, KeysLeftOut []string
	Unencrypted               []string
}

// Backup writes a ZIP file with a checked snapshot of the store, and the folder's files.
func (p *PKI) Backup(ctx context.Context, path string, opts BackupOptions) (*BackedUp, error) {
	if _, err := os.Lstat(path); err == nil {
		return nil, hint.With(&durable.Error{Path: path, Err: fs.ErrExist}, "a backup never overwrites: choose a new name, such as one with the date")
	}
	if p.isBackedUp(filepath.Dir(path)) {
		return nil, hint.With(fmt.Errorf("%s would be a part of later backups, with any keys in it", path), "choose a folder outside the PKI's, best on another disk")
	}
	scratch, err := durable.NewScratch(path)
	if err != nil {
		return nil, err
	}
	defer scratch.Remove()
	temp := scratch.Path
	b, cas, err := p.snapshot(ctx, filepath.Join(temp, store.FileName))
	if err != nil {
		return nil, err
	}
	folders := layout.PublicFolders
	if opts.Keys {
		folders = slices.Concat(layout.PublicFolders, layout.SecretFolders)
	}
	names, err := p.filesIn(folders)
	if err != nil {
		return nil, err
	}
	p.describeKeys(b, cas, names)
	archive := filepath.Join(temp, "backup.zip")
	if err := p.writeArchive(ctx, archive, filepath.Join(temp, store.FileName), names); err != nil {
		if failed, ok := errors.AsType[*durable.Error](err); ok {
			failed.Path = path
		}
		return nil, err
	}
	if err := readBack(ctx, archive); err != nil {
		return nil, fmt.Errorf("%s does not read back as it was written: %w", path, err)
	}
	if err := durable.Rename(archive, path); err != nil {
		return nil, err
	}
	return b, nil
}

// isBackedUp reports whether dir is one of the folders that a backup may hold.
func (p *PKI) isBackedUp(dir string) bool {
	info, err := os.Stat(dir)
	return err == nil && slices.ContainsFunc(slices.Concat(layout.PublicFolders, layout.SecretFolders), func(folder string) bool {
		own, err := os.Stat(p.Folder.Path(folder))
		return err == nil && os.SameFile(info, own)
	})
}

// snapshot copies the store to path, checks the copy, and reads its CAs.
func (p *PKI) snapshot(ctx context.Context, path string) (*BackedUp, *hierarchy.Hierarchy, error) {
	if err := p.Store.CopyTo(ctx, path); err != nil {
		return nil, nil, err
	}
	copied, err := store.Open(ctx, path, store.Options{})
	if err != nil {
		return nil, nil, err
	}
	defer copied.Close()
	summary, damage, err := copied.Check(ctx)
	if err != nil {
		return nil, nil, err
	}
	if damage != nil {
		return nil, nil, hint.Suggest(fmt.Errorf("%s: %w", p.Store, errors.Unwrap(damage[0])), hint.CheckBeforeBackup)
	}
	var cas *hierarchy.Hierarchy
	err = copied.View(ctx, func(tx *store.Tx) (err error) {
		cas, err = p.Reader.Read(tx)
		return err
	})
	return &BackedUp{Summary: summary}, cas, err
}

// filesIn returns the files in some of the PKI's folders, as a ZIP names them.
// It refuses more than a restore would accept.
func (p *PKI) filesIn(folders []string) (names []string, err error) {
	dir := os.DirFS(p.Folder.Dir)
	var size int64
	for _, folder := range folders {
		err := fs.WalkDir(dir, folder, func(name string, entry fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			// A link to a file counts, and a write that is under way does not.
			if info, err := fs.Stat(dir, name); err == nil && osfile.IsFile(info) && !strings.HasPrefix(entry.Name(), ".") {
				names = append(names, name)
				size += info.Size()
			}
			return nil
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, input.FileError(filepath.Join(p.Folder.Dir, folder), err)
		}
		if len(names) > maxBackupFiles || size > maxBackupBytes {
			return nil, hint.With(fmt.Errorf("with %s the backup would hold more than %d files or %d GiB beside the store, and could not be restored",
				p.Folder.Path(folder), maxBackupFiles, maxBackupBytes>>30), "move what is not the PKI's own out of that folder")
		}
	}
	return names, nil
}

func (p *PKI) describeKeys(b *BackedUp, cas *hierarchy.Hierarchy, names []string) {
	for _, a := range cas.All {
		if slices.Contains(names, a.KeyRef) {
			b.KeysIncluded = append(b.KeysIncluded, a.Name)
		} else if a.KeyRef != "" {
			b.KeysLeftOut = append(b.KeysLeftOut, a.Name)
		}
	}
	for _, name := range names {
		if signing.IsUnencrypted(p.Folder.Path(name)) {
			b.Unencrypted = append(b.Unencrypted, name)
		}
	}
}

func (p *PKI) writeArchive(ctx context.Context, path, snapshot string, names []string) error {
	file, err := durable.CreateNew(path, 0o600)
	if err != nil {
		return err
	}
	defer file.Abort()
	buffer := bufio.NewWriterSize(file, 1<<20)
	archive := zip.NewWriter(buffer)
	archive.RegisterCompressor(zip.Deflate, func(w io.Writer) (io.WriteCloser, error) { return flate.NewWriter(w, flate.BestSpeed) })
	if err := addFile(ctx, archive, store.FileName, snapshot); err != nil {
		return err
	}
	for _, name := range names {
		if err := addFile(ctx, archive, name, p.Folder.Path(name)); err != nil {
			return err
		}
	}
	if err := archive.Close(); err != nil {
		return err
	}
	if err := buffer.Flush(); err != nil {
		return err
	}
	return file.Commit()
}

func addFile(ctx context.Context, archive *zip.Writer, name, path string) error {
	file, err := osfile.Open(path, os.O_RDONLY)
	if err != nil {
		return input.FileError(path, err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return input.FileError(path, err)
	}
	header := &zip.FileHeader{Name: name, Method: zip.Deflate, Modified: info.ModTime()}
	mode, _ := modesOf(name) // on Windows every file reports the mode 0666, even a key file
	header.SetMode(mode)
	w, err := archive.CreateHeader(header)
	if err != nil {
		return err
	}
	return copyAll(ctx, w, file)
}

// copyAll is io.Copy for gigabytes: it can be cancelled.
func copyAll(ctx context.Context, w io.Writer, r io.Reader) error {
	for ctx.Err() == nil {
		if _, err := io.CopyN(w, r, 8<<20); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// readBack reads every file of the archive, so that package zip verifies its CRC.
func readBack(ctx context.Context, path string) error {
	archive, err := zip.OpenReader(path)
	if err != nil {
		return err
	}
	defer archive.Close()
	for _, f := range archive.File {
		if err := unzip(ctx, io.Discard, f); err != nil {
			return err
		}
	}
	return nil
}

func unzip(ctx context.Context, w io.Writer, f *zip.File) error {
	r, err := f.Open()
	if err != nil {
		return err
	}
	defer r.Close()
	return copyAll(ctx, w, r)
}
