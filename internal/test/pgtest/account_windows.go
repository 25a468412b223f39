package pgtest

import (
	"os/exec"
	"testing"
)

type account struct{}

func findAccount(t testing.TB) account {
	t.Skip("the server is stopped with signals, which Windows lacks")
	return account{}
}

func (account) own(...string) error { return nil }
func (account) run(*exec.Cmd)       {}
