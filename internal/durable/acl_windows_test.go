package durable

import (
	"os"
	"path/filepath"
	"testing"
	"unsafe"

	"golang.org/x/sys/windows"

	"github.com/dlmsca/dlmsca/internal/osfile"
)

// isOwnerOnly reports whether a file's DACL names this account and no other.
func isOwnerOnly(t *testing.T, path string) bool {
	t.Helper()
	account, err := windows.GetCurrentProcessToken().GetTokenUser()
	check(t, err)
	descriptor, err := windows.GetNamedSecurityInfo(path, windows.SE_FILE_OBJECT, windows.DACL_SECURITY_INFORMATION)
	check(t, err)
	t.Logf("%s: %v", filepath.Base(path), descriptor)
	dacl, _, err := descriptor.DACL()
	check(t, err)
	if dacl == nil || dacl.AceCount != 1 {
		return false
	}
	var ace *windows.ACCESS_ALLOWED_ACE
	check(t, windows.GetAce(dacl, 0, &ace))
	return (*windows.SID)(unsafe.Pointer(&ace.SidStart)).Equals(account.User.Sid)
}

func TestSecretsGetAnOwnerOnlyACL(t *testing.T) {
	if windows.NewLazySystemDLL("ntdll.dll").NewProc("wine_get_version").Find() == nil {
		t.Skip("Wine maps ACLs to Unix modes, and does not keep them")
	}
	dir := t.TempDir()
	everyone, err := windows.SecurityDescriptorFromString("D:(A;OICI;FA;;;WD)")
	check(t, err)
	dacl, _, err := everyone.DACL()
	check(t, err)
	check(t, windows.SetNamedSecurityInfo(dir, windows.SE_FILE_OBJECT, windows.DACL_SECURITY_INFORMATION, nil, nil, dacl, nil))
	in := func(name string) string { return filepath.Join(dir, name) }

	scratch, err := NewScratch(in("backup.zip"))
	check(t, err)
	defer scratch.Remove()
	snapshot := filepath.Join(scratch.Path, "store.db")
	archive := filepath.Join(scratch.Path, "backup.zip")
	check(t, os.WriteFile(snapshot, nil, 0o666), WriteNew(archive, nil, 0o600), Rename(archive, in("backup.zip")))
	check(t, WriteNew(in("new.key"), nil, 0o600), os.WriteFile(in("replaced.key"), nil, 0o666), Replace(in("replaced.key"), nil, 0o600))
	check(t, WriteNew(in("sub.crl"), nil, 0o644), WriteNew(in("counter"), nil, osfile.InheritACL(0o600)))

	for path, want := range map[string]bool{
		scratch.Path: true, snapshot: true, in("backup.zip"): true, in("new.key"): true, in("replaced.key"): true,
		in("sub.crl"): false, in("counter"): false,
	} {
		if got := isOwnerOnly(t, path); got != want {
			t.Errorf("%s: owner-only is %v, want %v", path, got, want)
		}
	}
}
