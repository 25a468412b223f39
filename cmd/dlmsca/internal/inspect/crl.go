package inspect

import (
	"fmt"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

type revocationList struct {
	header
	Issuer     string     `json:"issuer"`
	Suite      int        `json:"suite,omitzero"`
	Number     string     `json:"number,omitzero"` // a decimal string, since it may exceed 64 bits
	ThisUpdate time.Time  `json:"this_update"`
	NextUpdate time.Time  `json:"next_update,omitzero"`
	Revoked    int        `json:"revoked"`
	Entries    []crlEntry `json:"entries"`
	details
}

type crlEntry struct {
	Serial         cert.Serial `json:"serial"`
	Time           time.Time   `json:"time"`
	Reason         cert.Reason `json:"reason"`
	InvalidityDate time.Time   `json:"invalid_since,omitzero"`
}

func describeCRL(head header, l *crl.List, all bool) Description {
	head.Kind = "crl"
	report := revocationList{
		header: head, Issuer: l.Issuer().String(), Suite: int(l.Algorithm().Suite()),
		ThisUpdate: l.ThisUpdate(), NextUpdate: l.NextUpdate(), Revoked: l.Len(), Entries: []crlEntry{},
		details: describeDetails(l.Algorithm(), l.Extensions(), profiles.LintCRL(l, profiles.LintOptions{})),
	}
	if n, _ := l.Number(); n != nil && n.BitLen() <= 8*maxShownBytes {
		report.Number = n.String()
	}
	for e := range l.Entries() {
		if !all && len(report.Entries) == DefaultCRLEntries {
			break
		}
		report.Entries = append(report.Entries, crlEntry{e.Serial, e.Time, e.Reason, e.InvalidSince})
	}
	return report
}

// Print implements [Description].
func (l revocationList) Print(t cli.Table) {
	l.header.print(t, "CRL")
	t.Field("Issuer", l.Issuer)
	if l.Suite != 0 {
		t.Field("Suite", fmt.Sprintf("%d (%v)", l.Suite, keys.Suite(l.Suite)))
	}
	t.Field("Number", l.Number)
	t.Field("This update", cli.FormatTime(l.ThisUpdate))
	if !l.NextUpdate.IsZero() {
		t.Field("Next update", cli.FormatTime(l.NextUpdate)+noteIf(time.Now().After(l.NextUpdate), "stale"))
	}
	l.details.print(t)
	t.Field("Revoked", strconv.Itoa(l.Revoked))
	for _, e := range l.Entries {
		t.Row("", fmt.Sprintf("%v  %s  %v", e.Serial, cli.FormatTime(e.Time), e.Reason)+
			noteIf(!e.InvalidityDate.IsZero(), "invalid since "+cli.FormatTime(e.InvalidityDate)))
	}
	if more := l.Revoked - len(l.Entries); more > 0 {
		t.Row("", fmt.Sprintf("and %d more: --all lists them", more))
	}
}
