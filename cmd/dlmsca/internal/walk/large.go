package walk

import (
	"bytes"
	"io"
	"os"

	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

const (
	// smallLimit is the size up to which a file is one task.
	smallLimit = 64 << 10
	// partSize is the number of objects and errors in a part of a larger file.
	partSize = 64
)

// addPipe reads standard input or a pipe whole, since it cannot be read twice.
func (p *producer[T]) addPipe(path string) {
	data, err := p.Read(path, input.BundleLimit)
	switch {
	case err != nil:
		p.addFile(p.Work, File{Path: path, Errors: []error{err}})
	case len(data) <= smallLimit:
		p.addFile(p.Work, Decode(path, data, p.Kind))
	default:
		p.addParts(path, contentsOf(bytes.NewReader(data), int64(len(data))), false)
	}
}

func (p *producer[T]) addLargeFile(path string, inFolder bool) {
	file, err := osfile.Open(path, os.O_RDONLY)
	if err != nil {
		p.addFile(p.Work, unreadable(path, err))
		return
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		p.addFile(p.Work, unreadable(path, err))
		return
	}
	p.addParts(path, contentsOf(file, info.Size()), inFolder)
}

// contentsOf streams PEM of any length, and reads other formats whole. The result
// can be ranged over more than once.
func contentsOf(r io.ReaderAt, size int64) contents {
	fromStart := func() io.Reader { return io.NewSectionReader(r, 0, size) }
	const derSequence = 0x30
	head, _ := io.ReadAll(io.LimitReader(input.NewTextReader(fromStart()), smallLimit)) // an error occurs again below
	if input.HasPEM(head) && head[0] != derSequence {
		return func(yield func(input.Object, error) bool) { decodeBlocks(fromStart())(yield) }
	}
	data, err := input.ReadAll(fromStart(), size, input.BundleLimit)
	if err != nil {
		return func(yield func(input.Object, error) bool) { yield(input.Object{}, err) }
	}
	return decodeAll(data)
}

func (p *producer[T]) addParts(path string, all contents, inFolder bool) {
	all = wanted(path, all, p.Kind)
	work := p.Work
	if p.WorkForLarge != nil {
		work = p.WorkForLarge(func(yield func(input.Object) bool) {
			for object, err := range all {
				if p.ctx.Err() != nil || err == nil && !yield(object) {
					return
				}
			}
		})
	}
	part := File{Path: path}
	size := 0
	for object, err := range all {
		if p.ctx.Err() != nil {
			return
		}
		if len(part.Objects)+len(part.Errors) == partSize || size > maxBytesAhead {
			part.hasMore = true
			p.addFile(work, part)
			part = File{Path: path, offset: part.offset + len(part.Objects)}
			size = 0
		}
		part.add(object, err)
		size += len(object.DER)
	}
	if inFolder && part.offset == 0 {
		part = skipIfOther(part)
	}
	p.addFile(work, part)
}
