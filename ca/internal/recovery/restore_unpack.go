package recovery

import (
	"archive/zip"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/store"
)

// The limits on a backup: its files, and all of them but the store together.
const (
	maxBackupFiles = 10_000
	maxBackupBytes = 4 << 30
)

// unpack puts a backup's store.db and other files in dir, and names the others.
func unpack(ctx context.Context, path, dir string) (names []string, err error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	defer file.Close()
	info, err := file.Stat()
	if err == nil && !osfile.IsFile(info) {
		err = errors.New("this is not a file, as a backup is")
	}
	if err != nil {
		return nil, input.FileError(path, err)
	}
	start := make([]byte, 2)
	_, _ = io.ReadFull(file, start) // A shorter file is not a ZIP file either.
	if string(start) != "PK" {
		return nil, badBackup(path, copyStore(ctx, path, filepath.Join(dir, store.FileName)))
	}
	archive, err := zip.NewReader(file, info.Size())
	if err == nil {
		names, err = unpackArchive(ctx, archive, dir)
	}
	if _, writing := errors.AsType[*durable.Error](err); err != nil && !writing && ctx.Err() == nil {
		err = hint.With(fmt.Errorf("%s: the backup is damaged: %w", path, err), "nothing was changed: try another backup")
	}
	return names, err
}

func copyStore(ctx context.Context, from, to string) error {
	s, err := store.Open(ctx, from, store.Options{})
	if err != nil {
		return err
	}
	defer s.Close()
	return s.CopyTo(ctx, to)
}

func unpackArchive(ctx context.Context, archive *zip.Reader, dir string) (names []string, err error) {
	for _, f := range archive.File {
		if !strings.Contains(f.Name, "/") { // as when Windows PowerShell has packed it again
			f.Name = strings.ReplaceAll(f.Name, `\`, "/")
		}
	}
	files := slices.DeleteFunc(slices.Clone(archive.File), func(f *zip.File) bool {
		return f.Name != store.FileName && (strings.HasSuffix(f.Name, "/") || !layout.InFolders(f.Name, slices.Concat(layout.PublicFolders, layout.SecretFolders)))
	})
	var size uint64
	for _, f := range files {
		clashes := func(other string) bool { return isWithin(f.Name, other) || isWithin(other, f.Name) }
		if _, err := filepath.Localize(f.Name); err != nil || slices.ContainsFunc(names, clashes) {
			return nil, fmt.Errorf("it holds the file name %.80q, which is unsafe or repeated", f.Name)
		}
		if f.Name != store.FileName {
			names = append(names, f.Name)
			size += min(f.UncompressedSize64, maxBackupBytes+1)
		}
		if len(names) > maxBackupFiles || size > maxBackupBytes {
			return nil, fmt.Errorf("beside the store it holds more than %d files or %d GiB", maxBackupFiles, maxBackupBytes>>30)
		}
	}
	if len(files) != len(names)+1 {
		return nil, errors.New("it does not hold one " + store.FileName)
	}
	for _, f := range files {
		err := createFile(dir, f.Name, func(w io.Writer) error { return unzip(ctx, w, f) })
		if err != nil {
			return nil, err
		}
	}
	return names, nil
}

func modesOf(name string) (file, folder fs.FileMode) {
	if layout.InFolders(name, layout.PublicFolders) {
		return 0o644, 0o755
	}
	return 0o600, 0o700
}

// isWithin reports whether name is other, or takes other for a folder.
func isWithin(name, other string) bool {
	rest, ok := strings.CutPrefix(name, other)
	return ok && (rest == "" || rest[0] == '/')
}

// createFile writes a new file of a backup in dir. Its mode follows from its
// name, since a backup may have been packed again by another program.
func createFile(dir, name string, write func(io.Writer) error) error {
	path := filepath.Join(dir, filepath.FromSlash(name))
	fileMode, folderMode := modesOf(name)
	if err := durable.MkdirAll(filepath.Dir(path), folderMode); err != nil {
		return err
	}
	file, err := durable.CreateNew(path, fileMode)
	if err != nil {
		return err
	}
	defer file.Abort()
	if err := write(file); err != nil {
		return err
	}
	return file.Commit()
}

// restoreMissingFiles copies those of the unpacked files that the PKI's folder lacks.
func (p *PKI) restoreMissingFiles(unpacked string, names []string) (missing []string, err error) {
	for _, name := range names {
		if _, err := os.Lstat(p.Folder.Path(name)); err == nil {
			continue
		}
		err := createFile(p.Folder.Dir, name, func(w io.Writer) error {
			file, err := os.DirFS(unpacked).Open(name)
			if err != nil {
				return err
			}
			defer file.Close()
			_, err = io.Copy(w, file) // it may be larger than the memory
			return err
		})
		if err != nil {
			return nil, err
		}
		missing = append(missing, name)
	}
	return missing, nil
}
