package osfile

import (
	"io/fs"
	"os"
	"unsafe"

	"golang.org/x/sys/windows"
)

const groupAndOthers = 0o077

// CreateNew creates a file for writing, which must not exist. A perm that is only
// for the owner gives an ACL that is only for this account. The ACL is set as the
// file is created, since a handle that was opened before would outlive a change.
func CreateNew(path string, perm fs.FileMode) (*os.File, error) {
	if perm&groupAndOthers != 0 {
		return os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
	}
	var h windows.Handle
	err := createPrivate(path, "", func(name *uint16, attributes *windows.SecurityAttributes) (err error) {
		h, err = windows.CreateFile(name, windows.GENERIC_WRITE, windows.FILE_SHARE_READ|windows.FILE_SHARE_WRITE,
			attributes, windows.CREATE_NEW, windows.FILE_ATTRIBUTE_NORMAL, 0)
		return err
	})
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return os.NewFile(uintptr(h), path), nil
}

// MkdirPrivate creates a folder that only this account can open, and whose files
// and subfolders inherit that.
func MkdirPrivate(path string) error {
	if err := createPrivate(path, "OICI", windows.CreateDirectory); err != nil {
		return &fs.PathError{Op: "mkdir", Path: path, Err: err}
	}
	return nil
}

// InheritACL returns the perm for a file without secrets that accounts share
// through its folder's ACL.
func InheritACL(perm fs.FileMode) fs.FileMode { return perm | groupAndOthers }

// createPrivate calls create with a DACL that inherits nothing (P) and allows (A)
// full access (FA) to the process's account alone. inheritance is in SDDL too.
func createPrivate(path, inheritance string, create func(*uint16, *windows.SecurityAttributes) error) error {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return err
	}
	account, err := windows.GetCurrentProcessToken().GetTokenUser()
	if err != nil {
		return err
	}
	descriptor, err := windows.SecurityDescriptorFromString("D:P(A;" + inheritance + ";FA;;;" + account.User.Sid.String() + ")")
	if err != nil {
		return err
	}
	attributes := &windows.SecurityAttributes{SecurityDescriptor: descriptor}
	attributes.Length = uint32(unsafe.Sizeof(*attributes))
	return create(name, attributes)
}
