package ca

import (
	"context"
	"iter"
	"runtime"
	"sync"
	"time"
)

// StreamOptions may be left zero.
type StreamOptions struct {
	// DryRun makes every check, but opens no key and records nothing. Outcomes
	// then have a serial and a certificate only if they are Existing. Unlike a
	// real run, it needs memory for each request.
	DryRun bool
}

// An Outcome is the answer to one request of a stream: one of its fields.
type Outcome struct {
	Issued  *Issued
	Refusal *Refusal
}

const (
	// A chunk is one core's share at a time, and one read of the store.
	chunkSize = 64
	// A group is one commit. Its cost hardly grows with its size, so it waits
	// until it is full, or until someone watching would wonder.
	groupSize  = 8192
	groupDelay = time.Second
)

type chunk struct {
	jobs     []*job
	prepared chan struct{}
}

// IssueEach is [PKI.Issue] for any number of requests, on all cores and with
// shared commits. It yields one outcome for each request, in order, once that
// is on disk. A stream never replaces a certificate that it has handed out.
//
// A fault or a cancelled context ends the stream with an error. Some later
// requests may be on record by then; the same stream again gives the same
// certificates. The requests are read in another goroutine, which has ended
// when the loop over the outcomes has.
func (p *PKI) IssueEach(ctx context.Context, requests iter.Seq[Request], opts StreamOptions) iter.Seq2[Outcome, error] {
	return func(yield func(Outcome, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		defer running.Wait()
		defer cancel()

		work, ordered := make(chan *chunk, runtime.GOMAXPROCS(0)), make(chan *chunk, groupSize/chunkSize)
		running.Go(func() { cut(ctx, requests, work, ordered) })
		for range runtime.GOMAXPROCS(0) {
			running.Go(func() { p.prepareChunks(ctx, work, opts.DryRun) })
		}

		rehearsal := newLedger(map[uint64]struct{}{})
		for group := range gather(ctx, ordered) {
			if opts.DryRun {
				p.rehearse(ctx, group, rehearsal)
			} else {
				p.commit(ctx, group, rehearsal.spared)
			}
			for _, j := range group {
				refusal, refused := j.err.(*Refusal) //nolint:errorlint // a job's refusal is never wrapped
				if j.err != nil && !refused {
					yield(Outcome{}, j.err)
					return
				}
				if !yield(Outcome{j.issued, refusal}, nil) {
					return
				}
			}
		}
		if err := ctx.Err(); err != nil {
			yield(Outcome{}, err)
		}
	}
}

// cut sends each chunk both to the workers and, in order, to the committer.
func cut(ctx context.Context, requests iter.Seq[Request], work, ordered chan<- *chunk) {
	defer close(work)
	defer close(ordered)
	var jobs []*job
	send := func() {
		c := &chunk{jobs, make(chan struct{})}
		select {
		case ordered <- c:
			work <- c
		case <-ctx.Done():
		}
		jobs = make([]*job, 0, chunkSize)
	}
	actor, guard := actorOf(ctx), guardOf(ctx)
	for request := range requests {
		if jobs = append(jobs, &job{Request: request, actor: actor, guard: guard}); len(jobs) == chunkSize {
			send()
		}
		if ctx.Err() != nil {
			return
		}
	}
	if len(jobs) > 0 {
		send()
	}
}

func (p *PKI) prepareChunks(ctx context.Context, work <-chan *chunk, dry bool) {
	for c := range work {
		for _, j := range c.jobs {
			if j.err = ctx.Err(); j.err == nil {
				j.err = p.admit(j)
			}
		}
		if !dry {
			p.prepare(ctx, c.jobs)
		}
		close(c.prepared)
	}
}

// gather joins prepared chunks into groups. A fault ends the last group.
func gather(ctx context.Context, ordered <-chan *chunk) iter.Seq[[]*job] {
	return func(yield func([]*job) bool) {
		var group []*job
		started := time.Now()
		for c := range ordered {
			if <-c.prepared; ctx.Err() != nil {
				return
			}
			for _, j := range c.jobs {
				if group = append(group, j); j.err != nil && !isRefusal(j.err) {
					yield(group)
					return
				}
			}
			if len(group) >= groupSize || time.Since(started) >= groupDelay {
				started = time.Now()
				if !yield(group) {
					return
				}
				group = nil
			}
		}
		if len(group) > 0 && ctx.Err() == nil {
			yield(group)
		}
	}
}
