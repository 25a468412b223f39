package apdureport

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// A conversationReport is the result of "apdu open" for several APDUs, as --json
// prints it.
type conversationReport struct {
	Passed bool `json:"passed"`
	// Verified also says that every xDLMS APDU had a tag or a signature.
	Verified     bool                 `json:"verified"`
	Error        string               `json:"error,omitempty"`
	Counts       conversationCounts   `json:"counts"`
	SkippedLines []int                `json:"skipped_lines,omitempty"`
	APDUs        []capturedAPDUReport `json:"apdus"`
}

// conversationCounts has each APDU in one of its first four fields.
type conversationCounts struct {
	Verified    int `json:"verified"`
	Unverified  int `json:"unverified"`
	Unprotected int `json:"unprotected"`
	Failed      int `json:"failed"`
	HLSVerified int `json:"hls_verified"`
	HLSFailed   int `json:"hls_failed"`
}

type capturedAPDUReport struct {
	Line  int    `json:"line,omitempty"`
	Label string `json:"label,omitempty"`
	From  string `json:"from,omitempty"`
	apduReport
	HLS   *hlsReport `json:"hls,omitempty"`
	Notes []string   `json:"notes,omitempty"`
}

type hlsReport struct {
	Mechanism string `json:"mechanism"`
	Passed    bool   `json:"passed"`
	Error     string `json:"error,omitempty"`
}

// PrintConversation reports on a capture of several APDUs, and returns the failure
// that decides the exit status. require is the value of --require, or nil.
func PrintConversation(s *cli.Session, capture dlms.Capture, options dlms.OpenOptions, require *dlms.Protection) error {
	report, err := newConversationReport(capture, options, require)
	if s.JSON {
		if err := s.PrintJSON(report); err != nil {
			return err
		}
	} else {
		printConversationText(s, report)
	}
	warnOfItems(s, capture.APDUs...)
	if options.Unverified {
		s.Warn(unverifiedWarning)
	} else if report.Counts.Unverified > 0 {
		s.Warn(fmt.Sprintf("%d of the ciphered APDUs have no tag and no signature: nothing shows who sent them, or that they are unchanged", report.Counts.Unverified))
	}
	warnUnopenedData(s, capture.APDUs...)
	return err
}

// newConversationReport also returns the failure that decides the exit status:
// the first failed check or, if there is none, the first other error.
func newConversationReport(capture dlms.Capture, options dlms.OpenOptions, require *dlms.Protection) (conversationReport, error) {
	report := conversationReport{SkippedLines: capture.SkippedLines, Verified: true}
	counts := &report.Counts
	var failure error
	fail := func(number int, err error) {
		if failure == nil || IsFailedCheck(err) && !IsFailedCheck(failure) {
			failure = fmt.Errorf("%s: %w", apduPosition(number, capture.APDUs[number-1].Line), withOpenHint(err, options))
		}
	}
	for i, captured := range capture.APDUs {
		err := captured.Err
		if err == nil && require == nil && !captured.ProtectionOptional && isUnprotected(captured.Opened) {
			err = unprotectedAPDU(captured.Opened)
		}
		r := capturedAPDUReport{
			Line: captured.Line, Label: captured.Label, From: captured.From,
			apduReport: newAPDUReport(captured.Opened, err), Notes: captured.Notes,
		}
		if dataErr := r.addProtectedData(captured.Data); dataErr != nil {
			err = dataErr
		}
		switch {
		case err != nil:
			counts.Failed++
			fail(i+1, err)
		case r.Verified:
			counts.Verified++
		case len(r.Layers) > 0:
			counts.Unverified++
		default:
			counts.Unprotected++
		}
		if answer := captured.HLS; answer != nil {
			r.HLS = &hlsReport{Mechanism: answer.Mechanism.String(), Passed: answer.Err == nil}
			if answer.Err == nil {
				counts.HLSVerified++
			} else {
				counts.HLSFailed++
				r.HLS.Error = answer.Err.Error()
				fail(i+1, answer.Err)
			}
		}
		report.Verified = report.Verified && (r.Verified || r.Plain == "")
		report.APDUs = append(report.APDUs, r)
	}
	if failure == nil && (require == nil || *require != 0) && counts.Verified+counts.Unverified+counts.HLSVerified == 0 {
		failure = cli.Refusal(hint.With(errors.New("none of the APDUs is protected"), "to accept that, add --require none"))
	}
	report.Passed = failure == nil
	report.Verified = report.Verified && report.Passed && counts.Verified > 0
	if failure != nil {
		report.Error = failure.Error()
	}
	return report, failure
}

func apduPosition(number, line int) string {
	if line == 0 {
		return fmt.Sprintf("APDU %d", number)
	}
	return fmt.Sprintf("APDU %d, line %d", number, line)
}

func printConversationText(s *cli.Session, report conversationReport) {
	for i, r := range report.APDUs {
		heading := apduPosition(i+1, r.Line)
		if r.Label != "" {
			heading += " (" + r.Label + ")"
		}
		if r.From != "" {
			heading += ", from the " + r.From
		}
		s.Printf("%s", heading)
		t := s.Table()
		t.Field("  Carried in", strings.Join(r.Carriers, ", "))
		for _, l := range r.Layers {
			t.Field("  Layer", l.summary())
		}
		r.GBCS.addSummary(t)
		switch {
		case r.Malformed:
			t.Field("  Malformed", r.Plain)
		case r.Plain != "" && len(r.Layers) == 0:
			t.Field("  Unprotected", r.PlainName+" "+r.Plain)
		case r.Plain != "":
			t.Field("  Plain APDU", cmp.Or(r.PlainName, "not xDLMS")+" "+r.Plain)
		}
		t.Field("  FAILED", r.Error)
		if r.HLS != nil && r.HLS.Passed {
			t.Field("  HLS answer", r.HLS.Mechanism+", verified")
		} else if r.HLS != nil {
			t.Field("  HLS answer", "NOT verified: "+r.HLS.Error)
		}
		for _, note := range r.Notes {
			t.Field("  Note", note)
		}
		t.Flush()
		printProtectedData(s, "  ", r.ProtectedData)
	}
	c := report.Counts
	s.Printf("%d APDUs: %d verified, %d opened but not verified, %d unprotected, %d failed",
		len(report.APDUs), c.Verified, c.Unverified, c.Unprotected, c.Failed)
	if c.HLSVerified+c.HLSFailed > 0 {
		s.Printf("HLS answers: %d verified, %d not verified", c.HLSVerified, c.HLSFailed)
	}
}

// summary is a layer on one line.
func (l apduLayerReport) summary() string {
	parts := []string{l.Name}
	if l.Sender != nil {
		parts[0] += " from " + l.Sender.String()
	}
	if l.Suite != nil {
		parts = append(parts, "suite "+l.Suite.String())
	}
	parts = append(parts, l.Protection)
	if l.Compressed {
		parts = append(parts, "compressed")
	}
	if l.KeySource != "" {
		parts = append(parts, "key "+l.KeySource)
	}
	if l.Counter != nil {
		parts = append(parts, fmt.Sprintf("counter %d", *l.Counter))
	}
	return strings.Join(append(parts, "verified: "+l.verdict()), "; ")
}
