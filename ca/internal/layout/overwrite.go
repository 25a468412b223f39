package layout

import (
	"archive/zip"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/store"
)

// hsmModulesFile is hsm.ModulesFile. Only package signing may import package hsm.
const hsmModulesFile = "hsm.modules"

// CheckOverwrite refuses a path that the PKI uses, or whose content cannot be
// created again.
func (f Folder) CheckOverwrite(path string) error {
	// The engine notices a store that has gone back in time by these CRLs.
	if sameFile(filepath.Dir(path), f.Path("crls")) {
		return hint.With(fmt.Errorf("%s is in the folder where the PKI itself keeps each CA's newest CRL", path), "choose another folder")
	}
	for _, name := range slices.Concat(PublicFolders, SecretFolders) {
		if sameFile(path, f.Path(name)) {
			return hint.With(fmt.Errorf("%s: that folder is the PKI's own", path), "choose another folder")
		}
	}
	what := f.protectedKind(path)
	if what == "" {
		return nil
	}
	return hint.With(fmt.Errorf("%s holds %s, which is never overwritten", path, what), "choose another name, or move that file away")
}

// protectedKind says what a file holds if it must not be overwritten, or returns "".
func (f Folder) protectedKind(path string) string {
	switch {
	case sameFile(path, f.Path(store.URLFileName)):
		return "the address of the store"
	case sameFile(path, f.Path(hsmModulesFile)):
		return "the paths of the HSM's libraries"
	}
	if info, err := os.Stat(path); err != nil || !osfile.IsFile(info) {
		return ""
	}
	head, err := readHead(path)
	switch {
	case err != nil:
		return "something unreadable"
	case isStore(head):
		return "a store"
	case isBackup(path):
		return "a backup"
	case hasPrivateKey(head):
		return "a private key"
	}
	if certificates, err := cert.Decode(head); err == nil && certificates[0].IsCA() {
		return "a CA's certificate"
	}
	return ""
}

// sameFile reports whether two paths lead to the same existing file or folder.
func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

// readHead returns enough of a file to tell what it holds.
func readHead(path string) ([]byte, error) {
	file, err := osfile.Open(path, os.O_RDONLY)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, 256<<10))
}

// isStore looks for the magic number in the first page of a bbolt file.
func isStore(head []byte) bool {
	const magic = 0xED0CDAED
	const offset = 16
	return len(head) >= offset+4 && binary.NativeEndian.Uint32(head[offset:]) == magic
}

func isBackup(path string) bool {
	archive, err := zip.OpenReader(path)
	if err != nil {
		return false
	}
	defer archive.Close()
	return slices.ContainsFunc(archive.File, func(f *zip.File) bool { return f.Name == store.FileName })
}

func hasPrivateKey(head []byte) bool {
	_, err := input.All(head, input.PrivateKey)
	return err == nil || errors.Is(err, input.ErrPKCS12) || bytes.Contains(head, []byte("PRIVATE KEY-----"))
}
