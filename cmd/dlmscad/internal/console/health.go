package console

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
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

// health returns the CAs, roots first, and what must be seen to.
func (x *exchange) health() (rows []authority, alerts []alert, err error) {
	cas, err := x.PKI.CAs(x.ctx)
	if err != nil {
		return nil, nil, err
	}
	roots := slices.DeleteFunc(slices.Clone(cas), func(c ca.Info) bool { return !c.Root })
	for _, c := range append(roots, slices.DeleteFunc(cas, func(c ca.Info) bool { return c.Root })...) {
		row, err := x.rowOf(c)
		if err != nil {
			return nil, nil, err
		}
		rows, alerts = append(rows, row), append(alerts, x.problemsOf(c)...)
	}
	return rows, alerts, nil
}

func (x *exchange) problemsOf(c ca.Info) (alerts []alert) {
	if c.State != store.Active {
		return nil
	}
	if state := x.stateOf(c); state.Level != good {
		return []alert{{bad, fmt.Sprintf("CA %q cannot issue: it is %s.", c.Name, strings.ToLower(state.Value)), ""}}
	}
	if c.NotAfter.Before(x.now.AddDate(1, 0, 0)) {
		alerts = append(alerts, alert{warn, fmt.Sprintf("CA %q expires %s.", c.Name, distance(c.NotAfter, x.now)), ""})
	}
	if list := x.listOf(c)[0]; c.CRL == nil {
		alerts = append(alerts, alert{warn, fmt.Sprintf("CA %q has no CRL.", c.Name), "dlmsca crl --ca " + c.Name})
	} else if list.Level != good {
		alerts = append(alerts, alert{list.Level, fmt.Sprintf("CA %q needs a new CRL.", c.Name), "dlmsca crl --ca " + c.Name})
	}
	return alerts
}

func (x *exchange) rowOf(c ca.Info) (authority, error) {
	row, expires := authority{Name: c.Name}, cell{Label: "Expires"}
	if c.Certificate != nil {
		found, err := x.find(ca.Selector{Certificate: c.Certificate})
		if err != nil {
			return row, err
		}
		if len(found) > 0 {
			row.Link = pageOf(found[0])
		}
		row.Name, row.About = nameOf(c.Certificate.Subject()), c.Name
		if key, err := c.Certificate.PublicKey(); err == nil {
			row.About += " · " + suiteOf(key)
		}
		expires.Value, expires.Note = date(c.NotAfter), distance(c.NotAfter, x.now)
	}
	row.Cells = append([]cell{x.stateOf(c), expires}, x.listOf(c)...)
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
		return state(quiet, "External", "its key is elsewhere")
	}
	return state(good, "Active", "")
}

// listOf describes a CA's newest CRL.
func (x *exchange) listOf(c ca.Info) []cell {
	list, signed, due := cell{Label: "CRL", Level: quiet, Value: "None"}, cell{Label: "CRL signed"}, cell{Label: "Next CRL due"}
	if c.CRL == nil {
		return []cell{list, signed, due}
	}
	list.Level, list.Value, list.Link = good, "Current", "/crl/"+url.PathEscape(c.Name)+".crl"
	if c.CRL.Number != "" {
		list.Note = "no. " + c.CRL.Number
	}
	signed.Value, signed.Note = date(c.CRL.ThisUpdate), distance(c.CRL.ThisUpdate, x.now)
	if next := c.CRL.NextUpdate; !next.IsZero() {
		due.Value, due.Note = date(next), distance(next, x.now)
	}
	switch next := c.CRL.NextUpdate; {
	case !next.IsZero() && next.Before(x.now):
		list.Level, list.Value = bad, "Overdue"
	case c.CRLOutdated:
		list.Level, list.Value = warn, "Lacks changes"
	case !next.IsZero() && next.Sub(x.now) < next.Sub(c.CRL.ThisUpdate)/4:
		list.Level, list.Value = warn, "Due soon"
	}
	return []cell{list, signed, due}
}
