package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// A linter gathers the report of one run of lint.
type linter struct {
	app      *app
	profile  profiles.Profile    // or "" to detect it
	template *templates.Template // or nil
	issuers  []*cert.Certificate
	ignore   []string
	report   lintReport
}

// In a folder, a file has to be readable if it has one of these endings or
// begins like lintPEM. Any other is tried if it is small, and skipped if it
// turns out to be something else.
var lintEndings = []string{".pem", ".der", ".crt", ".cer", ".cert", ".csr", ".req", ".p10", ".crl", ".p7b", ".p7c"}

var lintPEM = regexp.MustCompile(`^\s*-----BEGIN (CERTIFICATE|NEW CERTIFICATE|X509|PKCS7)`)

const lintGuessLimit = 1 << 20

var errOnlyKeys = hint.With(errors.New("this is a key, not a certificate, request or CRL"), "dlmsca inspect describes keys")

// lintPath fails only if it is interrupted: other faults go into the report.
func (l *linter) lintPath(ctx context.Context, path string) error {
	if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() {
		if err := l.lintFile(ctx, path, input.BundleLimit); err != nil && ctx.Err() == nil {
			l.unreadable(lintResult{File: path}, err)
		}
		return ctx.Err()
	}
	before := len(l.report.Results)
	l.lintFolder(ctx, path)
	if len(l.report.Results) == before && ctx.Err() == nil {
		l.unreadable(lintResult{File: path}, input.FileError(path, errors.New("the folder holds no certificate, request or CRL")))
	}
	return ctx.Err()
}

// lintFolder follows links to files but not to folders, so it cannot loop.
func (l *linter) lintFolder(ctx context.Context, dir string) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		l.unreadable(lintResult{File: dir}, input.FileError(dir, err))
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		switch {
		case ctx.Err() != nil:
			return
		case strings.HasPrefix(entry.Name(), "."):
		case entry.IsDir():
			l.lintFolder(ctx, path)
		default:
			l.lintFound(ctx, path)
		}
	}
}

func (l *linter) lintFound(ctx context.Context, path string) {
	if info, err := os.Stat(path); err == nil && !osfile.IsFile(info) {
		l.report.skip(path) // reading a pipe might never end
		return
	}
	expected := slices.Contains(lintEndings, strings.ToLower(filepath.Ext(path))) || mayBeForLint(path)
	limit := int64(lintGuessLimit)
	if expected {
		limit = input.BundleLimit
	}
	switch err := l.lintFile(ctx, path, limit); {
	case err == nil, ctx.Err() != nil:
	case !expected, errors.Is(err, errOnlyKeys):
		l.report.skip(path)
	default:
		l.unreadable(lintResult{File: path}, err)
	}
}

// mayBeForLint reports whether a file begins like lintPEM, or cannot be opened
// to tell.
func mayBeForLint(path string) bool {
	file, err := os.Open(path)
	if err != nil {
		return !errors.Is(err, fs.ErrNotExist) // a dangling link holds nothing
	}
	defer file.Close()
	head, _ := io.ReadAll(io.LimitReader(input.NewTextReader(file), 256))
	return lintPEM.Match(head)
}

// salvage returns the sound objects of a damaged PEM bundle, and reports the
// other blocks. Unless there are both, it does neither.
func (l *linter) salvage(path string, data []byte) (objects []input.Object) {
	var faults []error
	for block, err := range input.Blocks(bytes.NewReader(data)) {
		if objects = append(objects, block.Objects...); block.Err != nil {
			err = fmt.Errorf("line %d: %w", block.Line, block.Err)
		}
		if err != nil {
			faults = append(faults, input.FileError(path, err))
		}
	}
	if len(objects) == 0 || len(faults) == 0 {
		return nil
	}
	for _, err := range faults {
		l.unreadable(lintResult{File: path}, err)
	}
	return objects
}

func (l *linter) lintFile(ctx context.Context, path string, limit int64) error {
	objects, err := decodeFile(l.app, path, limit, func(data []byte) ([]input.Object, error) {
		objects, err := input.Decode(data)
		if err != nil {
			if objects = l.salvage(path, data); len(objects) > 0 {
				return objects, nil
			}
		}
		return objects, err
	})
	if err != nil {
		return err
	}
	objects = slices.DeleteFunc(objects, func(o input.Object) bool { return o.Kind == input.PrivateKey || o.Kind == input.PublicKey })
	if len(objects) == 0 {
		return input.FileError(path, errOnlyKeys)
	}
	for i, object := range objects {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		result := lintResult{File: path, Line: object.Line, Kind: strings.ToLower(object.Kind.String())}
		if len(objects) > 1 {
			result.Index = i + 1
		}
		if err := l.lintObject(&result, object); err != nil {
			l.unreadable(result, fmt.Errorf("%s: %w", result.place(), err))
			continue
		}
		result.Findings = slices.DeleteFunc(result.Findings, func(f profiles.Finding) bool { return slices.Contains(l.ignore, f.Rule) })
		l.report.add(result)
	}
	return nil
}

func (l *linter) unreadable(result lintResult, err error) {
	l.app.Report(err)
	result.Error = err.Error()
	l.report.add(result)
}

func (l *linter) lintObject(result *lintResult, object input.Object) error {
	switch object.Kind {
	case input.Certificate:
		c, err := cert.Parse(object.DER)
		if err == nil {
			l.lintCertificate(result, c)
		}
		return err
	case input.Request:
		r, err := csr.Parse(object.DER)
		if err == nil {
			l.lintRequest(result, r)
		}
		return err
	}
	list, err := crl.Parse(object.DER)
	if err == nil {
		result.Issuer = list.Issuer().String()
		result.Findings = profiles.LintCRL(list, profiles.LintOptions{Issuer: l.issuerOf(list.Issuer(), list.Extensions(), nil)})
	}
	return err
}

func (l *linter) lintCertificate(result *lintResult, c *cert.Certificate) {
	result.Issuer, result.Serial = c.Issuer().String(), c.Serial().String()
	if result.Profile = l.profile; l.profile == "" {
		result.Profile = profiles.Detect(c)
	}
	result.name(c)
	issuer := l.issuerOf(c.Issuer(), c.Extensions(), c.Raw())
	if l.template != nil {
		result.Findings = l.template.Lint(c, issuer)
	} else {
		result.Findings = profiles.Lint(c, profiles.LintOptions{Profile: result.Profile, Issuer: issuer})
	}
}

func (l *linter) lintRequest(result *lintResult, r *csr.Request) {
	if result.Profile = l.profile; l.profile == "" {
		result.Profile = profiles.DetectRequest(r)
	}
	result.name(r)
	var issuer *cert.Certificate
	if len(l.issuers) > 0 {
		issuer = l.issuers[0]
	}
	if l.template != nil {
		result.Findings = l.template.LintRequest(r, issuer)
	} else {
		result.Findings = profiles.LintRequest(r, profiles.LintOptions{Profile: result.Profile, Issuer: issuer})
	}
}

// issuerOf picks the --issuer that fits best. Where none fits it still picks
// one, so that the rules say so; but a CA that was given as an issuer and is
// met again in a folder is not taken for its own.
func (l *linter) issuerOf(name cert.Name, extensions cert.Extensions, raw []byte) (best *cert.Certificate) {
	wanted, _ := extensions.AuthorityKeyID()
	bestFit, given := -1, false
	for _, c := range l.issuers {
		fit := 0
		if id, _ := c.Extensions().SubjectKeyID(); id != nil && bytes.Equal(id, wanted) {
			fit++
		}
		if c.Subject().Equal(name) {
			fit += 2
		}
		if fit > bestFit {
			best, bestFit = c, fit
		}
		given = given || bytes.Equal(c.Raw(), raw)
	}
	if given && bestFit == 0 {
		return nil
	}
	return best
}
