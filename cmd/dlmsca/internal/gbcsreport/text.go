package gbcsreport

import (
	"fmt"
	"strings"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/cli"
)

// Print prints the report of a message that was read.
func (r Report) Print(s *cli.Session) {
	if r.PreCommand {
		s.Printf("GBCS pre-command")
	} else {
		s.Printf("GBCS %s", r.Kind)
	}
	t := s.Table()
	r.AddFields(t)
	t.Field("  Verified", r.verdict())
	t.Field("  Status", string(r.Status))
	t.Field("  Key usage", r.Usage)
	if r.CSR != "" {
		t.Field("  CSR", "for this device; its signature is valid")
	}
	if c := deviceCertificate(r.message); c != nil {
		t.Field("  Certificate", fmt.Sprintf("serial %v, issued by %v", c.Serial(), c.Issuer()))
	}
	t.Field("  Sender's role", r.SenderRole)
	t.Field("  Roles", strings.Join(r.Roles, ", "))
	t.Field("  Execution", r.execution())
	if r.SkipTimeChecks {
		t.Field("  Time checks", "skipped")
	}
	for _, subject := range r.Path {
		t.Field("  Issuing CA", subject)
	}
	for _, f := range r.Floors {
		text := fmt.Sprintf("%s: %d", f.Role, f.Counter)
		if f.TopUp != nil {
			text += fmt.Sprintf("; for top-ups: %d", *f.TopUp)
		}
		t.Field("  Counter floor", text)
	}
	t.Flush()
	r.printCells(s)
}

func (r Report) verdict() string {
	switch p := r.message.Protection; {
	case p.Has(dlms.Signed | dlms.Authenticated):
		return "signature, MAC"
	case p.Has(dlms.Signed):
		return "signature"
	case p.Has(dlms.Authenticated):
		return "MAC"
	}
	return "NOTHING (--unverified)"
}

func (r Report) execution() string {
	switch {
	case r.Cancels:
		return "none: it cancels the future-dated command"
	case r.Deferred:
		return "none yet: the device has accepted a future-dated command or a cancellation"
	case r.ExecutionTime.IsZero():
		return ""
	case r.CommandCounter != 0:
		return fmt.Sprintf("%s, of the command with the counter %d", cli.FormatTime(r.ExecutionTime), r.CommandCounter)
	}
	return cli.FormatTime(r.ExecutionTime)
}

func (r Report) printCells(s *cli.Session) {
	if len(r.Cells) == 0 {
		return
	}
	s.Printf("Trust anchor cells")
	t := s.Table()
	for _, c := range r.Cells {
		var parts []string
		if c.Status != "" {
			parts = append(parts, string(c.Status))
		}
		if c.Holder != nil {
			parts = append(parts, fmt.Sprintf("key %s of %v", c.KeyID, c.Holder))
		}
		if c.OldHolder != nil && c.OldKeyID == c.KeyID && *c.OldHolder == *c.Holder {
			parts = append(parts, "unchanged")
		} else if c.OldHolder != nil {
			parts = append(parts, fmt.Sprintf("was %s of %v", c.OldKeyID, c.OldHolder))
		}
		t.Row("  "+c.name, strings.Join(parts, "; "))
	}
	t.Flush()
}
