package personalise

import (
	"context"
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/systitle"
)

// A Task is work that is done on one meter by [Task.Do], or on a list of meters by
// [Task.Run]. It is safe for concurrent use. These functions return one: [Station.Task],
// [Station.TakeoverTask], [RekeyTask], [PolicyTask], [CheckTask] and [CertificatesTask].
type Task struct {
	kind   *taskKind
	dryRun bool
	// checkList, if not nil, may refuse a list before any meter is contacted.
	checkList func([]Meter) error
	// replaces, if not nil, reports whether a row needs the journal.
	replaces func(Meter) bool
	do       func(context.Context, taskRow) (*Result, error)
}

// A taskRow is the meter that a task works on.
type taskRow struct {
	*Meter
	// The remaining fields are set only for a meter of a list.
	inList  bool
	journal *journal
	// claimTitle refuses a system title that another row's meter has shown.
	claimTitle func(systitle.Title) error
}

// A taskKind holds the words and the columns of a task's report.
type taskKind struct {
	changed   string // empty for a task that only reads
	unchanged string
	columns   []string
}

var reportHeader = []string{"row", "meter", "title", "outcome", "datasign", "keyagree", "tls", "message", "hint", "pending", "revoked"}

var (
	personaliseKind  = &taskKind{"personalised", "unchanged", reportHeader}
	takeoverKind     = &taskKind{"taken over", "unchanged", slices.Concat(reportHeader, []string{"secrets", "removed"})}
	rekeyKind        = &taskKind{"rekeyed", "unchanged", withCommonColumns("secrets")}
	activateKind     = &taskKind{"activated", "unchanged", withCommonColumns("requests", "responses")}
	policyKind       = &taskKind{"", "read", withCommonColumns("requests", "responses")}
	checkKind        = &taskKind{"", "passed", withCommonColumns("datasign", "keyagree", "tls")}
	certificatesKind = &taskKind{"", "read", withCommonColumns("datasign", "keyagree", "tls", "clients", "cas")}
)

func withCommonColumns(own ...string) []string {
	return slices.Concat([]string{"row", "meter", "title", "outcome"}, own, []string{"message", "hint"})
}

// Outcomes returns the report's words for a meter that the task has changed, and for one
// that it has not. The first is empty if the task only reads.
func (t *Task) Outcomes() (changed, unchanged string) { return t.kind.changed, t.kind.unchanged }

// Do works on one meter. The Result is never nil.
func (t *Task) Do(ctx context.Context, meter dlms.Config) (*Result, error) {
	return t.do(ctx, taskRow{Meter: &Meter{Config: meter}})
}

// CheckTask returns the task that calls [Check], and sets [Result.Proof].
func CheckTask(trust Trust) *Task {
	return &Task{kind: checkKind, do: func(ctx context.Context, row taskRow) (*Result, error) {
		proof, err := Check(ctx, trust.withRecordedCertificate(ctx, row.Config), trust)
		result := &Result{Title: proof.Title, Proof: proof}
		result.Warnings = proof.warnings()
		return result, err
	}}
}

// CertificatesTask returns the task that sets [Result.Stored].
func CertificatesTask() *Task {
	return &Task{kind: certificatesKind, do: func(ctx context.Context, row taskRow) (*Result, error) {
		conn, err := connect(ctx, row.Config)
		if err != nil {
			return &Result{}, err
		}
		conn.close()
		return &Result{Title: &conn.title, Stored: conn.listed, RoundTrips: conn.client.RoundTrips()}, nil
	}}
}
