// Package recorded gives tests the corpus's traces of a Gurux client talking to
// a Gurux server.
package recorded

import (
	"bytes"
	"io"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// A Trace is one recorded conversation.
type Trace struct {
	Name      string
	HDLC      bool
	Header    string // the first two comment lines: settings and keys
	Exchanges []Exchange
}

// An Exchange is a frame from the client and the frame that answered it.
type Exchange struct {
	Step           string // the comment above it
	Request, Reply []byte
	// The unprotected APDUs, where the trace has them.
	PlainRequest, PlainReply []byte
}

// Traces returns all four traces.
func Traces(t *testing.T) []Trace {
	t.Helper()
	var traces []Trace
	for _, path := range testenv.CorpusFiles(t, "gurux/traces/*.txt") {
		lines := strings.Split(string(testenv.ReadFile(t, path)), "\n")
		name := filepath.Base(path)
		trace := Trace{Name: name, HDLC: strings.HasPrefix(name, "hdlc"), Header: lines[0] + " " + lines[1]}
		var step string
		var e *Exchange
		for _, line := range lines[2:] {
			switch mark, rest, _ := strings.Cut(strings.TrimSpace(line), " "); {
			case mark == "#":
				step = rest
			case mark == "C>":
				trace.Exchanges = append(trace.Exchanges, Exchange{Step: step, Request: testenv.Hex(t, rest)})
				e = &trace.Exchanges[len(trace.Exchanges)-1]
			case mark == "S>":
				e.Reply = testenv.Hex(t, rest)
			case mark == "plain:" && e.Reply == nil:
				e.PlainRequest = testenv.Hex(t, rest)
			case mark == "plain:":
				e.PlainReply = testenv.Hex(t, rest)
			}
		}
		traces = append(traces, trace)
	}
	if len(traces) != 4 {
		t.Fatalf("the corpus has %d traces, not 4", len(traces))
	}
	return traces
}

// A Replay is a stream that plays the recorded server, and fails the test when
// the client's frame differs in any byte from the recorded one.
type Replay struct {
	T    *testing.T
	Left []Exchange

	reply bytes.Reader
}

// Write compares p with the next recorded request.
func (r *Replay) Write(p []byte) (int, error) {
	r.T.Helper()
	if len(r.Left) == 0 {
		r.T.Fatalf("sent %X after the end of the trace", p)
	}
	e := r.Left[0]
	if !bytes.Equal(p, e.Request) {
		r.T.Fatalf("%s:\n    sent %X\nrecorded %X", e.Step, p, e.Request)
	}
	r.Left = r.Left[1:]
	r.reply.Reset(e.Reply)
	return len(p), nil
}

// Read returns the recorded reply to the last request.
func (r *Replay) Read(p []byte) (int, error) {
	if r.reply.Len() == 0 {
		return 0, io.ErrUnexpectedEOF
	}
	return r.reply.Read(p)
}

// Close does nothing.
func (r *Replay) Close() error { return nil }

// SetDeadline does nothing: a replay never waits.
func (r *Replay) SetDeadline(time.Time) error { return nil }
