package durable

import "sync/atomic"

// An Op is one step of a write.
type Op string

// The steps.
const (
	OpCreate  Op = "create"
	OpWrite   Op = "write"
	OpSync    Op = "sync"
	OpRename  Op = "rename"
	OpSyncDir Op = "sync folder"
	OpMkdir   Op = "make folder"
)

var fault atomic.Pointer[func(Op, string) error]

// SetFault is for tests. Until restore is called, f is asked before every
// step in the process, and a step for which it returns an error fails with
// that error. It may be called from several goroutines at once.
func SetFault(f func(op Op, path string) error) (restore func()) {
	old := fault.Swap(&f)
	return func() { fault.Store(old) }
}

func injectedFault(op Op, path string) error {
	if f := fault.Load(); f != nil {
		return (*f)(op, path)
	}
	return nil
}
