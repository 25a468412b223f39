// Package batch issues the certificates of a production shift. It reads CSRs from
// a manifest, and writes certificates and a report.
//
// Start with [Open], then [Run]. A batch keeps no state of its own. The CA
// answers a repeated CSR with the same certificate, so the way to resume a
// batch after any failure is to run it again.
package batch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/templates"
)

// An Issuer is a CA, such as a [ca.PKI]. It gives one outcome for each request,
// in order. A row that is unusable keeps its place in the stream as a request
// without a CSR, which the Issuer must refuse.
//
// It will never get another method, so programs may implement it.
type Issuer interface {
	IssueEach(context.Context, iter.Seq[ca.Request], ca.StreamOptions) iter.Seq2[ca.Outcome, error]
}

// Options say how to issue, and where the results go. The CA stores each certificate
// before it is written to any output.
type Options struct {
	// Template is used for the rows that do not name a template.
	Template *templates.Template
	// LoadTemplate loads a template that a row names. The default is [templates.Load].
	LoadTemplate func(ctx context.Context, name string) (*templates.Template, error)
	// CA and Replace are as in [ca.Request].
	CA      string
	Replace bool
	// Lot and Note are recorded for the rows that have none of their own.
	Lot, Note string
	// DryRun makes every check, but issues nothing and writes only the report.
	DryRun bool

	// Folder, if set, gets the file TITLE-PROFILE.pem for each certificate.
	Folder string
	// Bundle, if set, gets each certificate once, as PEM, in input order.
	Bundle io.Writer
	// Report, if set, gets a CSV file with a line for each row.
	Report io.Writer
	// Hint, if set, returns the text of the report's column "hint" for an error,
	// so that a program can name its own settings there.
	Hint func(error) string
	// Each, if set, is called for each row, in input order.
	Each func(Result)
}

// An Outcome says what happened to a row. Later versions may add more.
type Outcome string

// The outcomes.
const (
	Issued     Outcome = "issued"      // a new certificate
	WouldIssue Outcome = "would-issue" // the same, in a dry run
	Existing   Outcome = "existing"    // the certificate that the CSR got before this run
	Duplicate  Outcome = "duplicate"   // the certificate of an earlier row
	Failed     Outcome = "failed"      // unreadable or refused
	Skipped    Outcome = "skipped"     // not a CSR, but for example a key or a note
)

// A Result is a row and its outcome. Err says why it failed or was skipped, and is a
// [*ca.Refusal] if the CA refused it.
type Result struct {
	Row
	Outcome Outcome
	Issued  *ca.Issued // nil if the CA gave no certificate
	File    string     // its name in [Options.Folder]

	duplicateOf int // the Number of the row that this one duplicates, if known
}

// A Summary counts the rows by outcome.
type Summary struct {
	Rows       int `json:"rows"`
	Issued     int `json:"issued"`
	WouldIssue int `json:"would_issue"`
	Existing   int `json:"existing"`
	Duplicate  int `json:"duplicate"`
	Failed     int `json:"failed"`
	Skipped    int `json:"skipped"`
	// Replaced counts the certificates that were revoked as superseded, or in
	// a dry run would be.
	Replaced int `json:"replaced"`
}

func (s *Summary) add(r *Result) {
	s.Rows++
	switch r.Outcome {
	case Issued:
		s.Issued++
	case WouldIssue:
		s.WouldIssue++
	case Existing:
		s.Existing++
	case Duplicate:
		s.Duplicate++
	case Failed:
		s.Failed++
	case Skipped:
		s.Skipped++
	}
	if r.Issued != nil {
		s.Replaced += len(r.Issued.Replaced)
	}
}

// Run issues a certificate for each of a manifest's rows. A row that fails does not
// stop the others, and does not make Run return an error. An error means that the
// batch stopped early; the summary and the report then cover the rows so far.
func Run(ctx context.Context, issuer Issuer, m *Manifest, opts Options) (Summary, error) {
	if opts.Template == nil && !m.hasTemplateColumn {
		return Summary{}, hint.Suggest(fmt.Errorf("%s: no template is named", m.name), hint.BatchNameTemplate)
	}
	out, err := newOutput(opts)
	if err != nil {
		return Summary{}, err
	}
	r := &run{opts: opts, out: out, templates: map[string]loadedTemplate{}, firstRows: firstRows{}}
	err = r.issue(ctx, issuer, m)
	if err == nil {
		err = r.readErr
	}
	if err == nil && r.summary.Rows == r.summary.Skipped {
		err = fmt.Errorf("%s: there is no CSR in it", m.name)
	}
	return r.summary, out.finish(err)
}

// A run is the state of one call of [Run].
type run struct {
	opts    Options
	waiting queue // rows that were sent to the issuer and have no outcome yet

	// These belong to the goroutine in which the issuer reads the requests.
	templates map[string]loadedTemplate
	readErr   error

	// These belong to the goroutine that receives the outcomes.
	out       *output
	firstRows firstRows
	summary   Summary
}

func (r *run) issue(ctx context.Context, issuer Issuer, m *Manifest) error {
	for outcome, err := range issuer.IssueEach(ctx, r.requests(ctx, m), ca.StreamOptions{DryRun: r.opts.DryRun}) {
		if err != nil {
			return err
		}
		row, ok := r.waiting.pop()
		if !ok {
			return errors.New("the CA gave more answers than there were requests")
		}
		refusal := outcome.Refusal
		if refusal != nil && row.Err == nil && (refusal.Cause == ca.NotFound || refusal.Cause == ca.Ambiguous) {
			return refusal // it concerns the choice of CA, so every row would get it
		}
		result := r.result(row, outcome)
		if err := r.out.add(&result); err != nil {
			return err
		}
		r.summary.add(&result)
		if r.opts.Each != nil {
			r.opts.Each(result)
		}
	}
	if row, ok := r.waiting.pop(); ok {
		return fmt.Errorf("%s: the CA gave no answer", row.Source)
	}
	return nil
}

// requests yields a request for each row. If the manifest cannot be read further, it
// ends and sets r.readErr, so that the earlier rows still get their outcomes.
func (r *run) requests(ctx context.Context, m *Manifest) iter.Seq[ca.Request] {
	return func(yield func(ca.Request) bool) {
		for row, err := range m.Rows() {
			if err != nil {
				r.readErr = err
				return
			}
			var request ca.Request
			if row.Err == nil {
				request.Template, row.Err = r.template(ctx, row.Template)
			}
			if row.Err == nil {
				row.Template = request.Template.Name()
				request.CSR = row.Request
				request.Title = row.Title
				request.CA = r.opts.CA
				request.Replace = r.opts.Replace
				request.Lot = cmp.Or(row.Lot, r.opts.Lot)
				request.Note = cmp.Or(row.Note, r.opts.Note)
			}
			r.waiting.push(row)
			if !yield(request) {
				return
			}
		}
	}
}

func (r *run) result(row Row, outcome ca.Outcome) Result {
	result := Result{Row: row, Outcome: Failed}
	switch issued := outcome.Issued; {
	case row.skipped:
		result.Outcome = Skipped
	case row.Err != nil:
	case outcome.Refusal != nil:
		result.Err = outcome.Refusal
	default:
		result.Issued = issued
		result.duplicateOf = r.firstRows.record(issued.ID, row.Number)
		switch {
		case result.duplicateOf != 0, issued.Existing && issued.ID == 0: // a dry run's new certificates have no ID
			result.Outcome = Duplicate
		case issued.Existing:
			result.Outcome = Existing
		case r.opts.DryRun:
			result.Outcome = WouldIssue
		default:
			result.Outcome = Issued
		}
	}
	return result
}

// A queue holds rows in order, without a limit. A channel would need a capacity, and
// only the issuer knows how many requests it reads before its first answer.
type queue struct {
	mu   sync.Mutex
	rows []Row
}

func (q *queue) push(row Row) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.rows = append(q.rows, row)
}

func (q *queue) pop() (row Row, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.rows) == 0 {
		return row, false
	}
	row = q.rows[0]
	q.rows[0] = Row{}
	q.rows = q.rows[1:]
	return row, true
}

// firstRows maps a certificate's ID to the first row that got it. A batch's IDs are
// mostly consecutive, so they are kept in pages, at four bytes each.
type firstRows map[uint64]*[pageSize]int32

const pageSize = 64

// record notes that a row got the certificate. It returns the earlier row that got
// the same certificate, or 0 if there is none.
func (f firstRows) record(id uint64, row int) int {
	if id == 0 {
		return 0
	}
	page := f[id/pageSize]
	if page == nil {
		page = new([pageSize]int32)
		f[id/pageSize] = page
	}
	first := page[id%pageSize]
	if first == 0 {
		page[id%pageSize] = int32(row)
	}
	return int(first)
}
