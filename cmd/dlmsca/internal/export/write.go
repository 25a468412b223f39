package export

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// Certificates calls visit for each of some certificates.
type Certificates func(visit func(*cert.Certificate) error) error

// Write writes certificates in a format that holds no keys. Its memory does not
// grow with their number. After an error, text ends with a whole certificate, and
// nothing binary was written unless w itself failed.
func Write(w io.Writer, format Format, each Certificates) error {
	switch format {
	case FormatDER:
		return writeDER(w, each)
	case FormatPKCS7:
		return writePKCS7(w, each)
	}
	text := bufio.NewWriter(w)
	err := each(func(c *cert.Certificate) (err error) {
		if format == FormatHex {
			_, err = fmt.Fprintf(text, "%X\n", c.Raw())
		} else {
			_, err = text.Write(c.PEM())
		}
		return err
	})
	errFlush := text.Flush()
	return cmp.Or(err, errFlush)
}

func writeDER(w io.Writer, each Certificates) error {
	var raw []byte
	err := each(func(c *cert.Certificate) error {
		if raw != nil {
			return hint.With(errors.New("DER holds one certificate, but several are selected"), "name one by its serial or with --profile, or use --format p7b")
		}
		raw = c.Raw()
		return nil
	})
	if err != nil {
		return err
	}
	_, err = w.Write(raw)
	return err
}

// maxInMemory is how many bytes of certificates a bundle collects without a file.
const maxInMemory = 4 << 20

// writePKCS7 needs the total length first. A second pass over the store could find
// other certificates, so a large bundle's content waits in a temporary file.
func writePKCS7(w io.Writer, each Certificates) error {
	var content spool
	defer content.close()
	if err := each(func(c *cert.Certificate) error { return content.add(c.Raw()) }); err != nil {
		return err
	}
	before, after := der.CertsOnlyFrame(content.length)
	_, err := io.Copy(w, io.MultiReader(bytes.NewReader(before), content.reader(), bytes.NewReader(after)))
	return err
}

// A spool collects bytes. The newest are in memory, and any others in a file.
type spool struct {
	file   *os.File
	newest []byte
	length int64
}

func (s *spool) add(data []byte) (err error) {
	s.newest = append(s.newest, data...)
	s.length += int64(len(data))
	if len(s.newest) < maxInMemory {
		return nil
	}
	if s.file == nil {
		s.file, err = os.CreateTemp("", "dlmsca-export-*")
	}
	if err == nil {
		_, err = s.file.Write(s.newest)
	}
	s.newest = s.newest[:0]
	return hint.With(err, "a large bundle needs room in the temporary folder: set TMPDIR, or use --format pem")
}

func (s *spool) reader() io.Reader {
	if s.file == nil {
		return bytes.NewReader(s.newest)
	}
	return io.MultiReader(io.NewSectionReader(s.file, 0, s.length-int64(len(s.newest))), bytes.NewReader(s.newest))
}

func (s *spool) close() {
	if s.file != nil {
		// The file holds only public data, so a failure to remove it does no harm.
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}
