package report

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
)

// spoolLimit is how much of a report's body is held in memory.
const spoolLimit = 4 << 20

// A spool holds the body of a report until the summary, which comes before it,
// is known. A large body goes to a temporary file.
type spool struct {
	memory bytes.Buffer
	file   *os.File
	toFile *bufio.Writer
	items  int
	err    error // the first one
}

// add appends an item, after the separator unless it is the first.
func (s *spool) add(separator string, item []byte) {
	if s.items > 0 {
		s.write([]byte(separator))
	}
	s.write(item)
	s.items++
}

func (s *spool) write(data []byte) {
	if s.err == nil && s.file == nil && s.memory.Len() > spoolLimit {
		s.file, s.err = os.CreateTemp("", "dlmsca-report-")
		s.toFile = bufio.NewWriterSize(s.file, 64<<10)
	}
	switch {
	case s.err != nil:
	case s.file == nil:
		s.memory.Write(data)
	default:
		_, s.err = s.toFile.Write(data)
	}
}

// writeBetween writes a document that has the body between head and tail.
func (s *spool) writeBetween(w io.Writer, head, tail []byte) error {
	parts := []io.Reader{bytes.NewReader(head), &s.memory}
	if s.err == nil && s.file != nil {
		s.err = s.toFile.Flush()
		parts = append(parts, io.NewSectionReader(s.file, 0, 1<<62))
	}
	if s.err != nil {
		return fmt.Errorf("a large report needs room in the temporary folder: %w", s.err)
	}
	_, err := io.Copy(w, io.MultiReader(append(parts, bytes.NewReader(tail))...))
	return err
}

func (s *spool) discard() {
	if s.file != nil {
		_ = s.file.Close() // its content is no longer needed
		_ = os.Remove(s.file.Name())
	}
}
