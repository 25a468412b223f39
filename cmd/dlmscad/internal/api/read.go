package api

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

func search(c service.Caller, r *http.Request) (any, error) {
	q, err := parseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, err
	}
	records, next, err := c.Page(r.Context(), q)
	return wire.Page{Certificates: records, Next: next}, err
}

// parseQuery refuses unknown parameters: a misspelt filter would select every record.
func parseQuery(raw string) (ca.Query, error) {
	q := ca.Query{Limit: wire.DefaultPage}
	values, err := url.ParseQuery(raw)
	if err != nil {
		return q, web.Malformed("the query: %.200s", err)
	}
	for name, texts := range values {
		if len(texts) > 1 {
			return q, web.Malformed("the parameter %.40q is given twice", name)
		}
		if err := setParameter(&q, name, texts[0]); err != nil {
			return q, web.Malformed("the parameter %.40q: %.200s", name, err)
		}
	}
	return q, nil
}

var errNoParameter = errors.New("unknown parameter")

func setParameter(q *ca.Query, name, text string) (err error) {
	switch name {
	case "ca":
		q.CA = text
	case "title":
		q.Title, err = systitle.ParsePrefix(text)
	case "status":
		q.Status, err = ca.ParseStatus(text)
	case "profile":
		q.Profile, err = profiles.Parse(text)
	case "expires_before":
		q.ExpiresBefore, err = cli.ParseTime(text)
	case "template":
		q.Template = text
	case "lot":
		q.Lot = text
		err = label.CheckLot(text)
	case "meter_number":
		q.MeterNumber, err = systitle.ParseMeterNumber(text)
	case "since":
		q.Since, err = cli.ParseTime(text)
	case "before":
		q.Before, err = cli.ParseTime(text)
	case "newest":
		if q.Newest, err = strconv.ParseBool(text); err != nil {
			err = errors.New("it must be true or false")
		}
	case "after":
		if q.After, err = strconv.ParseUint(text, 10, 63); err != nil {
			err = errors.New(`it must be the "next" of the previous page`)
		}
	case "limit":
		q.Limit, _ = strconv.Atoi(text)
		if q.Limit < 1 || q.Limit > wire.MaxPage {
			err = fmt.Errorf("it must be from 1 to %d", wire.MaxPage)
		}
	default:
		err = errNoParameter
	}
	return err
}

func show(c service.Caller, r *http.Request) (any, error) {
	serial, err := cert.ParseSerial(r.PathValue("serial"))
	if err != nil {
		return nil, web.Malformed("%.200s", err)
	}
	records, err := c.Find(r.Context(), ca.Selector{Serial: serial, CA: r.URL.Query().Get("ca")})
	if err != nil {
		return nil, err
	}
	if len(records) > 1 {
		return nil, &ca.Refusal{Cause: ca.Ambiguous, Err: errors.New("several CAs have used that serial"), Fix: hint.NameIssuerOfSerial.Text()}
	}
	return records[0], nil
}

func lookUp(c service.Caller, r *http.Request) (any, error) {
	var selector ca.Selector
	if err := decode(r, wire.MaxBody, &selector); err != nil {
		return nil, err
	}
	records, err := c.Find(r.Context(), selector)
	return wire.Page{Certificates: records}, err
}

func describe(t *templates.Template) wire.Template {
	return wire.Template{Name: t.Name(), Profile: t.Profile(), Builtin: t.IsBuiltin(), Digest: t.Digest(), Text: t.Text()}
}

func listTemplates(c service.Caller, _ *http.Request) (any, error) {
	answer := wire.Templates{Templates: []wire.Template{}}
	for _, t := range c.Offered() {
		answer.Templates = append(answer.Templates, describe(t))
	}
	return answer, nil
}

func showTemplate(c service.Caller, r *http.Request) (any, error) {
	t, err := c.Template(r.PathValue("name"))
	if err != nil {
		return nil, err
	}
	return describe(t), nil
}

func chain(c service.Caller, r *http.Request) (any, error) {
	chain, err := c.Chain(r.Context(), r.URL.Query().Get("ca"))
	return wire.Chain{Chain: chain}, err
}
