package ca

import (
	"errors"
	"runtime"
	"sync"
)

// A commitQueue gathers the jobs that arrive while a commit is under way, so
// that the next one takes them all.
type commitQueue struct {
	mu         sync.Mutex
	waiting    *commitGroup
	committing sync.Mutex
}

type commitGroup struct {
	jobs []*job
	done chan struct{}
}

var errCommitAborted = errors.New("a commit that was shared with another call panicked, and this request may not be on record")

// join adds j to the waiting group, and returns once that group is committed. The
// first caller of a group runs commit. If commit panics, every job of the group fails.
func (q *commitQueue) join(j *job, commit func([]*job)) {
	q.mu.Lock()
	first := q.waiting == nil
	if first {
		q.waiting = &commitGroup{done: make(chan struct{})}
	}
	group := q.waiting
	group.jobs = append(group.jobs, j)
	q.mu.Unlock()
	if !first {
		<-group.done
		return
	}

	returned := false
	defer func() {
		if !returned {
			failAll(group.jobs, errCommitAborted)
		}
		close(group.done)
	}()
	q.committing.Lock()
	defer q.committing.Unlock()
	runtime.Gosched() // When all cores are busy, this gives other callers time to join the group.
	q.mu.Lock()
	q.waiting = nil
	q.mu.Unlock()
	commit(group.jobs)
	returned = true
}
