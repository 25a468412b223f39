package console

import (
	"fmt"
	"net/url"
	"slices"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/store"
)

// An authority is one row of the table of CAs.
type authority struct {
	Name, About, Link string
	Cells             []cell
}

// A cell with a Level is a badge.
type cell struct {
	Label, Value, Note, Link string
	Level                    level
}

// health returns the CAs, roots first, and the problems that dlmsca ca status
// would report. Only a reader of all certificates learns how many are expiring.
func (x *exchange) health() (rows []authority, alerts []alert, err error) {
	h, err := x.PKI.Health(x.ctx, ca.HealthOptions{OnlyCAs: !x.reader.SeesAll(), LastCount: true})
	if err != nil {
		return nil, nil, err
	}
	where := func(root bool) []ca.Info {
		return slices.DeleteFunc(slices.Clone(h.CAs), func(c ca.Info) bool { return c.Root != root })
	}
	for _, c := range append(where(true), where(false)...) {
		row, err := x.rowOf(c, h.Problems)
		if err != nil {
			return nil, nil, err
		}
		rows = append(rows, row)
		if c.CRL == nil && !c.CRLOutdated && x.stateOf(c).Level == good { // the server has none to publish
			alerts = append(alerts, alert{warn, fmt.Sprintf("CA %q has no CRL.", c.Name), "dlmsca crl --ca " + c.Name})
		}
	}
	for _, p := range h.Problems {
		alerts = append(alerts, alert{x.levelOf(p, h.CAs), sentence(p.Message), cli.Reword(p.Fix)})
	}
	return rows, alerts, nil
}

// levelOf returns bad for a problem that has happened, and warn for one that is coming.
func (x *exchange) levelOf(p ca.Problem, cas []ca.Info) level {
	past := slices.ContainsFunc(cas, func(c ca.Info) bool {
		return c.Name == p.CA && (p.Kind == ca.CAExpiry && c.NotAfter.Before(x.now) || p.Kind == ca.CRLDue && c.CRL.NextUpdate.Before(x.now))
	})
	if past || p.Err != nil || p.Kind == ca.CARevoked || p.Kind == ca.NoSubCA {
		return bad
	}
	return warn
}

func (x *exchange) rowOf(c ca.Info, problems []ca.Problem) (authority, error) {
	row := authority{Name: c.Name}
	expires := cell{Label: "Expires"}
	if c.Certificate != nil {
		found, err := x.find(ca.Selector{Certificate: c.Certificate})
		if err != nil {
			return row, err
		}
		if len(found) > 0 {
			row.Link = pageOf(found[0])
		}
		row.Name = nameOf(c.Certificate.Subject())
		row.About = c.Name
		if key, err := c.Certificate.PublicKey(); err == nil {
			row.About += " · " + suiteOf(key)
		}
		expires.Value = date(c.NotAfter)
		expires.Note = relativeTime(c.NotAfter, x.now)
	}
	row.Cells = append([]cell{x.stateOf(c), expires}, x.crlCells(c, problems)...)
	return row, nil
}

func (x *exchange) stateOf(c ca.Info) cell {
	state := func(l level, value, note string) cell {
		return cell{Label: "State", Level: l, Value: value, Note: note}
	}
	switch {
	case c.State == store.Requested:
		return state(info, "Requested", "waits for its certificate")
	case c.Revocation != nil && c.Revocation.Reason == cert.CertificateHold:
		return state(bad, "On hold", "since "+date(c.Revocation.Time))
	case c.Revocation != nil:
		return state(bad, "Revoked", "since "+date(c.Revocation.Time))
	case c.NotAfter.Before(x.now):
		return state(quiet, "Expired", "")
	case c.State == store.Retired:
		return state(quiet, "Retired", "signs only CRLs")
	case c.State == store.External:
		return state(quiet, "External", "its key is external")
	case !c.Root && !c.CanIssue:
		return state(bad, "Cannot issue", "its key, or a CA above it, is unusable")
	}
	return state(good, "Active", "")
}

// crlCells describes a CA's newest CRL.
func (x *exchange) crlCells(c ca.Info, problems []ca.Problem) []cell {
	status := cell{Label: "CRL", Level: quiet, Value: "None"}
	signed := cell{Label: "CRL signed"}
	due := cell{Label: "Next CRL due"}
	if c.CRL == nil {
		return []cell{status, signed, due}
	}
	status.Level = good
	status.Value = "Current"
	status.Link = "/crl/" + url.PathEscape(c.Name) + ".crl"
	if c.CRL.Number != "" {
		status.Note = "no. " + c.CRL.Number
	}
	signed.Value = date(c.CRL.ThisUpdate)
	signed.Note = relativeTime(c.CRL.ThisUpdate, x.now)
	if next := c.CRL.NextUpdate; !next.IsZero() {
		due.Value = date(next)
		due.Note = relativeTime(next, x.now)
	}
	switch next := c.CRL.NextUpdate; {
	case !next.IsZero() && next.Before(x.now):
		status.Level = bad
		status.Value = "Overdue"
	case c.CRLOutdated:
		status.Level = warn
		status.Value = "Outdated"
	case slices.ContainsFunc(problems, func(p ca.Problem) bool { return p.Kind == ca.CRLDue && p.CA == c.Name }):
		status.Level = warn
		status.Value = "Due soon"
	}
	return []cell{status, signed, due}
}
