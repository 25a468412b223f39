package pgtest

import "syscall"

// dieWithParent ends the server even if the test is killed.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGQUIT }
