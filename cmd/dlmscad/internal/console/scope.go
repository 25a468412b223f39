package console

import (
	"errors"
	"net/http"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/systitle"
)

// narrowToScope puts the reader's scope into a query, as far as it fits. The store
// then applies it, which is many times quicker than reading records to hide them.
// Exact says that the reader sees all that the query now selects, and none that it
// selects nothing that the reader sees.
func (x *exchange) narrowToScope(q ca.Query) (narrowed ca.Query, exact, none bool) {
	var overlaps []systitle.Prefix
	for _, own := range x.reader.TitlePrefixes {
		if strings.HasPrefix(own.String(), q.Title.String()) {
			overlaps = append(overlaps, own)
		} else if strings.HasPrefix(q.Title.String(), own.String()) {
			overlaps = append(overlaps, q.Title)
		}
	}
	if len(overlaps) == 1 {
		q.Title = overlaps[0]
	}
	hasCA := len(x.reader.CAs) == 0 || q.CA != "" && x.reader.HasCA(q.CA)
	return q, hasCA && len(overlaps) <= 1, len(overlaps) == 0 && len(x.reader.TitlePrefixes) > 0
}

// page returns a page of what the reader may see.
func (x *exchange) page(q ca.Query) ([]ca.Record, uint64, error) {
	q, _, none := x.narrowToScope(q)
	if none {
		return nil, 0, nil
	}
	if selectsExpiring(q) {
		return x.pageWithoutResponders(q)
	}
	return x.reader.Page(x.ctx, q)
}

// maxCounted bounds the time that a list spends on its count.
const maxCounted = 100_000

// describeCount says how many certificates a query selects. It returns "" if the
// count would include some that the reader may not see.
func (x *exchange) describeCount(q ca.Query) (string, error) {
	q, exact, none := x.narrowToScope(q)
	if none || !exact {
		return "", nil
	}
	if q != (ca.Query{}) { // The store knows its total.
		q.Limit = maxCounted + 1
	}
	n, err := x.countSelected(q)
	if n > 0 && n == q.Limit {
		return "More than " + count(maxCounted, "certificate"), err
	}
	return count(n, "certificate"), err
}

var errScoped = &web.Problem{Status: http.StatusForbidden, Cause: wire.Malformed, Message: "this page is only for an account that sees all certificates"}

// find returns what a selector names. It makes no difference between what is
// not there and what the reader may not see.
func (x *exchange) find(s ca.Selector) ([]ca.Record, error) {
	records, err := x.reader.Find(x.ctx, s)
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok && (refusal.Cause == ca.NotFound || refusal.Cause == ca.Forbidden) {
		return nil, nil
	}
	return records, err
}

// scope tells a limited reader what is left out, and is "" for any other.
func (x *exchange) scope() string {
	var limits []string
	if len(x.reader.TitlePrefixes) > 0 {
		var prefixes []string
		for _, p := range x.reader.TitlePrefixes {
			prefixes = append(prefixes, p.String())
		}
		limits = append(limits, "for system titles that begin with "+strings.Join(prefixes, " or "))
	}
	if len(x.reader.CAs) > 0 {
		limits = append(limits, "from the CA "+strings.Join(x.reader.CAs, " or "))
	}
	if limits == nil {
		return ""
	}
	return "Your account sees certificates " + strings.Join(limits, ", ") + "."
}
