//go:build !windows

package osfile

import (
	"io/fs"
	"os"
)

// CreateNew creates a file for writing, which must not exist. On Windows, a perm
// that is only for the owner gives an ACL that is only for this account.
func CreateNew(path string, perm fs.FileMode) (*os.File, error) {
	return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
}

// MkdirPrivate creates a folder that only this account can open.
func MkdirPrivate(path string) error { return os.Mkdir(path, 0o700) }

// InheritACL returns the perm for a file without secrets that accounts on
// Windows share through its folder's ACL. Elsewhere that is perm itself.
func InheritACL(perm fs.FileMode) fs.FileMode { return perm }
