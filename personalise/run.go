package personalise

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
)

// DefaultParallel is how many meters a run talks to at once.
const DefaultParallel = 32

// RunOptions may be left zero.
type RunOptions struct {
	// Parallel replaces [DefaultParallel]. Rows with the same address run one at a time.
	Parallel int
	// Each, if not nil, is called with the outcome of each row, one call at a time.
	Each func(Outcome)
	// Report, if not nil, gets a CSV file with every row's outcome in the list's
	// order, safe to open in a spreadsheet.
	Report io.Writer
	// Journal, if not empty, is a file in which a run that replaces keys notes each
	// new certificate. A later run with that file does not replace those again. The
	// file is deleted when a run ends without a failure.
	Journal string
	// Hint, if not nil, returns the text of the Report's column "hint" for an error.
	// A program sets it to give advice in terms of its own options.
	Hint func(error) string
}

// An Outcome is how one row ended.
type Outcome struct {
	Meter  *Meter
	Result *Result // never nil
	Err    error
}

// A Summary counts the rows of a run. Personalised counts the meters that the task
// changed, whichever task it is.
type Summary struct {
	Meters       int `json:"meters"`
	Personalised int `json:"personalised"`
	Unchanged    int `json:"unchanged"`
	Failed       int `json:"failed"`
	NotTried     int `json:"not_tried"` // because the run was stopped
	RoundTrips   int `json:"round_trips"`
	// Revoked counts certificates. ReplacedEarlier counts the meters that kept a
	// certificate because it is in the [RunOptions.Journal].
	Revoked         int `json:"revoked"`
	ReplacedEarlier int `json:"replaced_earlier"`
}

// A listRun is the state that a list's meters share.
type listRun struct {
	*Task
	RunOptions
	meters  []Meter
	journal *journal

	mu         sync.Mutex
	rowByTitle map[systitle.Title]int // the system titles read so far
	rows       [][]string             // of the report
	summary    Summary
}

// Run works on many meters at once. One failure does not stop the others. The
// error is one that stops the whole run: it comes from the list, the CA, the vault, the
// disk or the context. The report is written even then.
func (t *Task) Run(ctx context.Context, meters []Meter, o RunOptions) (Summary, error) {
	r := &listRun{Task: t, RunOptions: o, meters: meters, rowByTitle: map[systitle.Title]int{}, rows: make([][]string, len(meters))}
	if r.Hint == nil {
		r.Hint = hint.Of
	}
	r.summary = Summary{Meters: len(meters), NotTried: len(meters)}
	err := r.prepare()
	if err == nil {
		err = r.doAll(ctx)
	}
	finished := r.summary.Failed+r.summary.NotTried == 0 && !r.dryRun
	journalErr := r.journal.close(finished)
	reportErr := r.writeReport()
	return r.summary, cmp.Or(ctx.Err(), err, journalErr, reportErr)
}

// prepare checks the list as a whole, and reads the journal if keys are replaced.
func (r *listRun) prepare() (err error) {
	if err := checkClientTitle(r.meters); err != nil {
		return err
	}
	if r.checkList != nil {
		if err := r.checkList(r.meters); err != nil {
			return err
		}
	}
	if r.Journal != "" && r.replaces != nil && slices.ContainsFunc(r.meters, r.replaces) {
		r.journal, err = readJournal(r.Journal)
	}
	return err
}

// checkDistinct refuses a list that repeats the system title of a meter whose keys are replaced.
func checkDistinct(meters []Meter, replaces func(Meter) bool) error {
	byTitle := map[systitle.Title]*Meter{}
	for i, m := range meters {
		title := m.Config.MeterTitle
		if title == nil {
			continue
		}
		if other := byTitle[*title]; other != nil && (replaces(m) || replaces(*other)) {
			return hint.With(fmt.Errorf("rows %d and %d both have the system title %v, whose keys are to be replaced", other.Row, m.Row, title),
				"either the list names one meter twice, or two meters have the same system title")
		}
		byTitle[*title] = &meters[i]
	}
	return nil
}

func everyMeter(Meter) bool { return true }

func (r *listRun) doAll(ctx context.Context) error {
	// After a stationError no more meters are started, but those in progress finish.
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(cmp.Or(max(r.Parallel, 0), DefaultParallel))
	for _, line := range byAddress(r.meters) {
		group.Go(func() error {
			for _, i := range line {
				if running.Err() != nil {
					return nil
				}
				outcome := r.doRow(ctx, &r.meters[i])
				r.record(i, outcome)
				if _, fatal := errors.AsType[stationError](outcome.Err); fatal {
					return outcome.Err
				}
			}
			return nil
		})
	}
	return group.Wait()
}

// byAddress groups the rows that share a line. A serial port opens only once,
// whatever its rate, and on Windows com3 is COM3.
func byAddress(meters []Meter) (lines [][]int) {
	index := map[string]int{}
	for i, m := range meters {
		line, _, _ := strings.Cut(strings.ToLower(m.Config.Address), "?")
		n, known := index[line]
		if !known {
			n = len(lines)
			lines = append(lines, nil)
			index[line] = n
		}
		lines[n] = append(lines[n], i)
	}
	return lines
}

func (r *listRun) doRow(ctx context.Context, m *Meter) Outcome {
	if m.Err != nil {
		return Outcome{m, &Result{}, m.Err}
	}
	row := taskRow{Meter: m, inList: true, journal: r.journal}
	// With Replace, a second meter with the same system title would revoke the
	// certificates of the first.
	row.claimTitle = func(title systitle.Title) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if other, taken := r.rowByTitle[title]; taken {
			return refuse("either the list names one meter twice, or two meters have the same system title", "the meter of row %d has the system title %v too", other, title)
		}
		r.rowByTitle[title] = m.Row
		return nil
	}
	result, err := r.do(ctx, row)
	return Outcome{m, result, err}
}

func (r *listRun) record(i int, o Outcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var outcome string
	switch {
	case o.Err != nil:
		outcome = "failed"
		r.summary.Failed++
	case !o.Result.Changed():
		outcome = r.kind.unchanged
		r.summary.Unchanged++
	case r.dryRun:
		outcome = "would be " + r.kind.changed
		r.summary.Personalised++
	default:
		outcome = r.kind.changed
		r.summary.Personalised++
	}
	r.summary.NotTried--
	r.summary.RoundTrips += o.Result.RoundTrips
	r.summary.Revoked += len(o.Result.Revoked)
	if o.Result.replacedEarlier {
		r.summary.ReplacedEarlier++
	}
	r.rows[i] = r.reportRow(o, outcome)
	if r.Each != nil {
		r.Each(o)
	}
}
