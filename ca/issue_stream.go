package ca

import (
	"context"
	"iter"
	"runtime"
	"sync"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/rules"
)

// StreamOptions may be left zero.
type StreamOptions struct {
	// DryRun makes every check, but opens no key and records nothing. Outcomes
	// then have a serial and a certificate only if they are Existing. Unlike a
	// real run, it needs memory for each request.
	DryRun bool
}

// An Outcome is the answer to one request of a stream. One of its fields is set.
type Outcome struct {
	Issued  *Issued
	Refusal *Refusal
}

const (
	// A chunk is the jobs that one worker prepares together, with one read of the store.
	chunkSize = 64
	// chunkDelay is the longest that a request waits for its chunk to fill. The
	// caller may be waiting for its outcome before it sends the next one.
	chunkDelay = 25 * time.Millisecond
	// A group is the jobs of one commit. Small groups need less memory. They also
	// shorten the last commit, during which the other cores are idle. So a group is
	// committed once it has minGroup jobs and no more are ready within groupLinger.
	// It is also committed after groupDelay, so that the caller sees progress. It
	// grows to maxGroup only while a slow disk delays commits.
	minGroup    = 1024
	maxGroup    = 8192
	groupLinger = time.Millisecond
	groupDelay  = time.Second
)

type chunk struct {
	jobs     []*job
	prepared chan struct{}
}

// IssueEach is [PKI.Issue] for any number of requests, on all cores and with
// shared commits. It yields one outcome for each request, in order, once that
// is on disk, and without waiting for more requests. A stream never replaces a
// certificate that it has returned.
//
// An error other than a refusal, or a cancelled context, ends the stream. Some later
// requests may be on record by then; repeating the stream gives the same
// certificates. The requests are read in another goroutine, which ends before
// the loop over the outcomes returns.
func (p *PKI) IssueEach(ctx context.Context, requests iter.Seq[Request], opts StreamOptions) iter.Seq2[Outcome, error] {
	return func(yield func(Outcome, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		defer running.Wait()
		defer cancel()

		work := make(chan *chunk, runtime.GOMAXPROCS(0))
		ordered := make(chan *chunk, maxGroup/chunkSize)
		running.Go(func() { splitIntoChunks(ctx, requests, work, ordered) })
		for range runtime.GOMAXPROCS(0) {
			running.Go(func() { p.prepareChunks(ctx, work, opts.DryRun) })
		}

		issuedInBatch := rules.IDSet{}
		dryRunState := rules.NewState(issuedInBatch)
		for group := range joinIntoGroups(ctx, ordered) {
			if opts.DryRun {
				p.dryRun(ctx, group, dryRunState)
			} else {
				p.commit(ctx, group, issuedInBatch)
			}
			for _, j := range group {
				refused, isRefused := j.err.(*Refusal) //nolint:errorlint // a job's refusal is never wrapped
				if j.err != nil && !isRefused {
					yield(Outcome{}, j.err)
					return
				}
				if !yield(Outcome{j.issued, refused}, nil) {
					return
				}
			}
		}
		if err := ctx.Err(); err != nil {
			yield(Outcome{}, err)
		}
	}
}

// splitIntoChunks divides the requests into chunks. It sends each chunk both to the workers
// and, in order, to the committer.
func splitIntoChunks(ctx context.Context, requests iter.Seq[Request], work, ordered chan<- *chunk) {
	defer close(work)
	defer close(ordered)
	var mu sync.Mutex // It guards jobs, which the timer sends too.
	var jobs []*job
	send := func() {
		if len(jobs) == 0 {
			return
		}
		c := &chunk{jobs, make(chan struct{})}
		jobs = make([]*job, 0, chunkSize)
		select {
		case ordered <- c:
			work <- c
		case <-ctx.Done():
		}
	}
	flush := func() {
		mu.Lock()
		defer mu.Unlock()
		send()
	}
	overdue := time.AfterFunc(chunkDelay, flush)
	defer overdue.Stop()
	defer flush()

	for request := range requests {
		mu.Lock()
		jobs = append(jobs, newJob(ctx, request))
		switch len(jobs) {
		case 1:
			overdue.Reset(chunkDelay)
		case chunkSize:
			send()
		}
		mu.Unlock()
		if ctx.Err() != nil {
			return
		}
	}
}

func (p *PKI) prepareChunks(ctx context.Context, work <-chan *chunk, dry bool) {
	for c := range work {
		p.admitInBulk(ctx, c.jobs)
		if !dry {
			p.prepareInBulk(ctx, c.jobs)
		}
		close(c.prepared)
	}
}

// joinIntoGroups joins prepared chunks into groups. It stops after the first job with
// an error that is not a refusal.
func joinIntoGroups(ctx context.Context, ordered <-chan *chunk) iter.Seq[[]*job] {
	return func(yield func([]*job) bool) {
		var group []*job
		due := time.NewTimer(groupDelay)
		defer due.Stop()
		commit := func() bool {
			jobs := group
			group = nil
			defer due.Reset(groupDelay)
			return ctx.Err() == nil && (len(jobs) == 0 || yield(jobs))
		}
		for {
			c, ok := await(ordered, due.C, commit)
			if !ok {
				return
			}
			if c == nil { // the end of the stream
				commit()
				return
			}
			if _, ok := await(c.prepared, due.C, commit); !ok || ctx.Err() != nil {
				return
			}
			for _, j := range c.jobs {
				group = append(group, j)
				if j.err != nil && !refusal.Is(j.err) {
					commit()
					return
				}
			}
			if len(group) >= maxGroup && !commit() {
				return
			}
			if len(group) >= minGroup || len(c.jobs) < chunkSize { // A short chunk means that the caller has paused.
				due.Reset(groupLinger)
			}
		}
	}
}

// await receives from c, and meanwhile calls onTick for each tick. It gives up
// when that returns false.
func await[T any](c <-chan T, tick <-chan time.Time, onTick func() bool) (value T, ok bool) {
	for {
		select {
		case value = <-c:
			return value, true
		case <-tick:
			if !onTick() {
				return value, false
			}
		}
	}
}
