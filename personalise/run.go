package personalise

import (
	"cmp"
	"context"
	"errors"
	"io"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

// DefaultParallel is how many meters a run talks to at once.
const DefaultParallel = 32

// RunOptions may be left zero.
type RunOptions struct {
	// Parallel replaces [DefaultParallel]. Rows with one address take turns.
	Parallel int
	// Each, if not nil, is called as each meter ends, one call at a time.
	Each func(Outcome)
	// Report, if not nil, gets a CSV file with every row's outcome in the list's
	// order, safe to open in a spreadsheet.
	Report io.Writer
}

// An Outcome is how one row ended.
type Outcome struct {
	Meter  *Meter
	Result *Result // never nil
	Err    error
}

// A Summary counts the rows of a run.
type Summary struct {
	Meters       int `json:"meters"`
	Personalised int `json:"personalised"`
	Unchanged    int `json:"unchanged"`
	Failed       int `json:"failed"`
	NotTried     int `json:"not_tried"` // because the run was stopped
	RoundTrips   int `json:"round_trips"`
}

// A run is the state that a list's meters share.
type run struct {
	mu      sync.Mutex
	claims  map[systitle.Title]int // the row of each title met so far
	rows    [][]string             // of the report
	summary Summary
}

// Run personalises many meters at once. A meter that fails does so alone. The
// error is that of a fault which stops them all, of the CA or the disk, or of
// the context; the report is written even then.
func (s *Station) Run(ctx context.Context, meters []Meter, o RunOptions) (Summary, error) {
	r := &run{claims: map[systitle.Title]int{}, rows: make([][]string, len(meters))}
	r.summary = Summary{Meters: len(meters), NotTried: len(meters)}
	// A fault starts no more meters, but lets those under way finish.
	group, going := errgroup.WithContext(ctx)
	group.SetLimit(cmp.Or(max(o.Parallel, 0), DefaultParallel))
	for _, line := range byAddress(meters) {
		group.Go(func() error {
			for _, i := range line {
				if going.Err() != nil {
					return nil
				}
				outcome := r.visit(ctx, s, &meters[i])
				r.record(i, outcome, o.Each)
				if _, fatal := errors.AsType[stationFault](outcome.Err); fatal {
					return outcome.Err
				}
			}
			return nil
		})
	}
	err := group.Wait()
	return r.summary, cmp.Or(ctx.Err(), err, r.report(o.Report, meters))
}

// byAddress groups the rows that share a line. A serial port opens only once,
// whatever its rate, and on Windows com3 is COM3.
func byAddress(meters []Meter) (lines [][]int) {
	index := map[string]int{}
	for i, m := range meters {
		line, _, _ := strings.Cut(strings.ToLower(m.Config.Address), "?")
		n, known := index[line]
		if !known {
			n, lines = len(lines), append(lines, nil)
			index[line] = n
		}
		lines[n] = append(lines[n], i)
	}
	return lines
}

func (r *run) visit(ctx context.Context, s *Station, m *Meter) Outcome {
	if m.Err != nil {
		return Outcome{m, &Result{}, m.Err}
	}
	// Under Replace the CA would let the second meter revoke the first one's.
	result, err := s.personalise(ctx, m.Config, func(title systitle.Title) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		if row, taken := r.claims[title]; taken {
			return refuse("either the list names one meter twice, or two meters were given one title", "the meter of row %d has the title %v too", row, title)
		}
		r.claims[title] = m.Row
		return nil
	})
	return Outcome{m, result, err}
}

var reportHeader = []string{"row", "meter", "title", "outcome", "datasign", "keyagree", "tls", "message", "hint"}

func (r *run) record(i int, o Outcome, each func(Outcome)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	word, count, message := "unchanged", &r.summary.Unchanged, ""
	if o.Err != nil {
		word, count, message = "failed", &r.summary.Failed, o.Err.Error()
	} else if o.Result.Changed() {
		word, count = "personalised", &r.summary.Personalised
	}
	*count++
	r.summary.NotTried--
	r.summary.RoundTrips += o.Result.RoundTrips
	r.rows[i] = append(reportRow(o.Meter, o.Result, word), message, hint.Of(o.Err))
	if each != nil {
		each(o)
	}
}

func reportRow(m *Meter, result *Result, word string) []string {
	title := ""
	if t := cmp.Or(result.Title, m.Config.MeterTitle); t != nil {
		title = t.String()
	}
	var serials [dlms.TLSKey + 1]string
	for _, c := range result.Certificates {
		serials[dlms.KeyTypeOf(c.Certificate)] = c.Serial.String()
	}
	return append([]string{strconv.Itoa(m.Row), m.Config.Address, title, word}, serials[:]...)
}

func (r *run) report(w io.Writer, meters []Meter) error {
	if w == nil {
		return nil
	}
	report := sheet.NewReport(w, reportHeader...)
	for i, row := range r.rows {
		if row == nil {
			row = append(reportRow(&meters[i], &Result{}, "not tried"), "", "")
		}
		if err := report.Write(row...); err != nil {
			return err
		}
	}
	return report.Flush()
}
