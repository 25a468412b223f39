// Package walk finds the certificates, CSRs and CRLs in files, bundles and
// folders, and has them checked on all cores. A file that cannot be read is
// reported, and does not end the walk.
package walk

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"runtime"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/dlmsca/dlmsca/internal/input"
)

// A File is what the walk found at one path. A large file comes in several parts.
type File struct {
	Path    string
	Objects []input.Object // its certificates, CSRs and CRLs, not yet parsed
	// Errors say why the file, or some of its PEM blocks, could not be read.
	// Each names the file.
	Errors []error
	// Skipped marks a file in a folder that holds something else, such as a key.
	Skipped bool

	offset  int  // the number of objects in earlier parts
	hasMore bool // another part follows
}

// Index returns the position in the whole file of the i-th object, from 1. It
// returns 0 if the file has no other object.
func (f File) Index(i int) int {
	if f.offset == 0 && !f.hasMore && len(f.Objects) == 1 {
		return 0
	}
	return f.offset + i + 1
}

// A ReadFunc reads a file of at most limit bytes. The path may be "-".
type ReadFunc func(path string, limit int64) ([]byte, error)

// ErrFolder marks the error for a folder that cannot be listed.
var ErrFolder = errors.New("cannot list the folder")

// A Walker turns each file into a T.
type Walker[T any] struct {
	// Read reads standard input and pipes. It is never called concurrently.
	Read ReadFunc
	// Kind, if set, is the only kind of object that is wanted.
	Kind input.Kind
	// Work is called on all cores.
	Work func(File) T
	// WorkForLarge, if set, returns what replaces Work for the parts of one large
	// file. It may range over all objects of that file, more than once.
	WorkForLarge func(all iter.Seq[input.Object]) func(File) T
}

// maxBytesAhead limits the input that has been read, but whose result has not
// been yielded. A larger object is handled alone.
const maxBytesAhead = 4 << 20

// A task is one file or part of a file, or the end of one of the paths.
type task[T any] struct {
	load   func() File
	work   func(File) T
	weight int64

	done     chan struct{}
	result   T
	foundAny bool // it had an object or an error

	endOf string // if set, the task only marks the end of this path
}

// Paths yields the results for files, and for the files in folders and their
// subfolders, in the order of their names. A folder with nothing to check has an
// error, so that a wrong path cannot pass. The walk stops early if ctx ends, so
// the caller must check ctx afterwards.
func (w Walker[T]) Paths(ctx context.Context, paths ...string) iter.Seq[T] {
	return func(yield func(T) bool) {
		ctx, cancel := context.WithCancel(ctx)
		var running sync.WaitGroup
		defer running.Wait()
		defer cancel()
		p := w.start(ctx, &running, paths)
		foundAny := false
		for t := range p.inOrder {
			if t.endOf != "" {
				if !foundAny && ctx.Err() == nil && !yield(w.Work(unreadable(t.endOf, w.errEmptyFolder()))) {
					return
				}
				foundAny = false
				continue
			}
			<-t.done
			if ctx.Err() != nil || !yield(t.result) { // an interrupted read says nothing about the file
				return
			}
			foundAny = foundAny || t.foundAny
			p.bytesAhead.Release(t.weight)
		}
	}
}

func (w Walker[T]) errEmptyFolder() error {
	if w.Kind != 0 {
		return fmt.Errorf("the folder holds no %v", w.Kind)
	}
	return errors.New("the folder holds no certificate, CSR or CRL")
}

// A producer lists the tasks. Each goes both to a worker and, in order, to the caller.
type producer[T any] struct {
	Walker[T]
	ctx        context.Context
	toWorkers  chan *task[T]
	inOrder    chan *task[T]
	bytesAhead *semaphore.Weighted
}

func (w Walker[T]) start(ctx context.Context, running *sync.WaitGroup, paths []string) *producer[T] {
	cores := runtime.GOMAXPROCS(0)
	p := &producer[T]{w, ctx, make(chan *task[T], 64*cores), make(chan *task[T], 64*cores), semaphore.NewWeighted(maxBytesAhead)}
	running.Go(func() {
		defer close(p.inOrder)
		defer close(p.toWorkers)
		for _, path := range paths {
			if ctx.Err() == nil {
				p.addPath(path)
				p.enqueue(&task[T]{endOf: input.Name(path)})
			}
		}
	})
	for range cores {
		running.Go(func() {
			for t := range p.toWorkers {
				if ctx.Err() == nil {
					t.run()
				}
				close(t.done)
			}
		})
	}
	return p
}

func (t *task[T]) run() {
	file := t.load()
	t.foundAny = len(file.Objects) > 0 || len(file.Errors) > 0
	t.result = t.work(file)
}

// add queues a task that will hold size bytes.
func (p *producer[T]) add(size int64, work func(File) T, load func() File) {
	t := &task[T]{load: load, work: work, weight: min(size, maxBytesAhead), done: make(chan struct{})}
	if p.bytesAhead.Acquire(p.ctx, t.weight) != nil {
		return
	}
	p.toWorkers <- t
	p.enqueue(t)
}

func (p *producer[T]) addFile(work func(File) T, file File) {
	size := 0
	for _, object := range file.Objects {
		size += len(object.DER)
	}
	p.add(int64(size), work, func() File { return file })
}

func (p *producer[T]) enqueue(t *task[T]) {
	select {
	case p.inOrder <- t:
	case <-p.ctx.Done():
	}
}
