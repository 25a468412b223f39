package batch

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"path/filepath"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/der"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// An output is where a run's results go. Each part may be nil.
type output struct {
	folder *folderOutput
	bundle *bufio.Writer
	report *report
}

func newOutput(opts Options) (*output, error) {
	o := &output{}
	if opts.Report != nil {
		o.report = newReport(opts.Report, opts.Hint)
	}
	if opts.DryRun {
		return o, nil
	}
	if opts.Bundle != nil {
		o.bundle = bufio.NewWriterSize(opts.Bundle, 256<<10)
	}
	if opts.Folder != "" {
		if err := durable.MkdirAll(opts.Folder, 0o755); err != nil {
			return nil, err
		}
		durable.Sweep(opts.Folder)
		// A folder that is not writable must be detected before anything is issued.
		probe, err := durable.Create(filepath.Join(opts.Folder, "TITLE-PROFILE.pem"), 0o644)
		if err != nil {
			return nil, err
		}
		probe.Abort()
		o.folder = &folderOutput{dir: opts.Folder, pending: map[string][]byte{}, used: map[uint64]struct{}{}, seed: maphash.MakeSeed()}
	}
	return o, nil
}

// add writes a result to each output, and sets its File.
func (o *output) add(r *Result) error {
	hasCertificate := r.Outcome == Issued || r.Outcome == Existing
	if hasCertificate && o.folder != nil {
		r.File, r.Err = o.folder.add(r.Issued)
		if r.Err != nil {
			r.Outcome = Failed
		}
		if len(o.folder.pending) == filesPerSync {
			if err := o.folder.flush(); err != nil {
				return err
			}
		}
	}
	if hasCertificate && o.bundle != nil {
		block := der.AppendPEM(o.bundle.AvailableBuffer(), "CERTIFICATE", r.Issued.Certificate.Raw())
		if _, err := o.bundle.Write(block); err != nil {
			return err
		}
	}
	if o.report != nil {
		return o.report.add(r)
	}
	return nil
}

// finish writes out what is buffered, also after the error that stopped the
// run, and returns the first error.
func (o *output) finish(err error) error {
	if o.folder != nil {
		folderErr := o.folder.flush()
		err = cmp.Or(err, folderErr)
	}
	if o.bundle != nil {
		bundleErr := o.bundle.Flush()
		err = cmp.Or(err, bundleErr)
	}
	if o.report != nil {
		reportErr := o.report.finish(err)
		err = cmp.Or(err, reportErr)
	}
	return err
}

// filesPerSync is how many files share one sync of their folder.
const filesPerSync = 1024

type folderOutput struct {
	dir     string
	pending map[string][]byte
	used    map[uint64]struct{} // hashes of names; a collision only costs a longer name
	seed    maphash.Seed
}

// add queues a certificate's file and returns its name. An error fails this
// row only.
func (f *folderOutput) add(issued *ca.Issued) (string, error) {
	name := fmt.Sprintf("%v-%v", issued.Title, issued.Profile)
	if issued.Role != "" {
		name += "-" + issued.Role
	}
	// One key may be certified under two templates of one profile.
	hash := maphash.String(f.seed, name)
	if _, taken := f.used[hash]; taken {
		name += "-" + issued.Serial.String()
	}
	f.used[hash] = struct{}{}
	name += ".pem"

	path := filepath.Join(f.dir, name)
	data := issued.Certificate.PEM()
	old, err := readRegular(path)
	switch {
	case err == nil && bytes.Equal(old, data):
		return name, nil
	case errors.Is(err, fs.ErrNotExist), err == nil && isReplaceable(old):
		f.pending[name] = data
		return name, nil
	}
	return "", hint.With(fmt.Errorf("the certificate is on record, but %s holds something else and is not overwritten", path),
		"move that file away, and run the batch again")
}

// isReplaceable reports whether a file is empty or holds only end-entity
// certificates, complete or truncated. A CSR or a key could have the same name, and
// must not be overwritten.
func isReplaceable(data []byte) bool {
	objects, err := input.Decode(data)
	if err != nil {
		return len(data) == 0 || bytes.HasPrefix(data, []byte("-----BEGIN CERTIFICATE-----")) && bytes.Count(data, []byte("BEGIN ")) == 1
	}
	return !slices.ContainsFunc(objects, func(o input.Object) bool {
		c, err := cert.Parse(o.DER)
		return err != nil || c.IsCA()
	})
}

func (f *folderOutput) flush() error {
	defer clear(f.pending)
	return durable.ReplaceAll(f.dir, f.pending, 0o644)
}
