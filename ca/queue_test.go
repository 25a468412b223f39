package ca

import (
	"errors"
	"runtime"
	"sync"
	"testing"
)

func TestAPanicInASharedCommitFailsEveryJob(t *testing.T) {
	var queue commitQueue
	jobs := []*job{{}, {}, {}}
	queue.committing.Lock() // An earlier commit is under way, so the jobs form one group.
	var running sync.WaitGroup
	for _, j := range jobs {
		running.Go(func() {
			defer func() { _ = recover() }()
			queue.join(j, func(group []*job) {
				group[1].issued = &Issued{}
				panic("a guard failed")
			})
		})
	}
	for joined := 0; joined < len(jobs); runtime.Gosched() {
		queue.mu.Lock()
		if queue.waiting != nil {
			joined = len(queue.waiting.jobs)
		}
		queue.mu.Unlock()
	}
	queue.committing.Unlock()
	running.Wait()
	for i, j := range jobs {
		if j.issued != nil || !errors.Is(j.err, errCommitAborted) {
			t.Errorf("job %d ended with %v, %v", i, j.issued, j.err)
		}
	}
}
