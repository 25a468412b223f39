//go:build unix

package pgtest

import (
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// An account is who runs the server, since PostgreSQL refuses to run as root.
// It is empty for the test's own.
type account struct{ *syscall.Credential }

func findAccount(t testing.TB) account {
	if os.Geteuid() != 0 {
		return account{}
	}
	for _, name := range []string{"postgres", "nobody"} {
		if u, err := user.Lookup(name); err == nil {
			uid, _ := strconv.Atoi(u.Uid) // numbers on every Unix
			gid, _ := strconv.Atoi(u.Gid)
			return account{&syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}}
		}
	}
	testenv.Missing(t, "an account other than root for PostgreSQL")
	return account{}
}

func (a account) own(paths ...string) error {
	for _, path := range paths {
		if a.Credential != nil {
			if err := os.Chown(path, int(a.Uid), int(a.Gid)); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a account) run(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: a.Credential}
	dieWithParent(cmd.SysProcAttr)
}
