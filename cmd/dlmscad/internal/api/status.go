package api

import (
	"net/http"
	"strconv"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/store"
)

func status(c service.Caller, r *http.Request) (any, error) {
	health, counts, err := c.Status(r.Context())
	if err != nil {
		return nil, err
	}
	return statusOf(health, counts), nil
}

func statusOf(health *ca.Health, counts map[string]map[store.State]int) wire.Status {
	answer := wire.Status{Version: cli.Version(), CAs: make([]wire.CA, len(health.CAs)), Problems: health.Problems}
	for i, info := range health.CAs {
		answer.CAs[i] = wire.CA{
			Name: info.Name, State: info.State, Root: info.Root, Parent: info.Parent, Successor: info.Successor, Subject: info.Subject,
			NotAfter: info.NotAfter, Revocation: info.Revocation, CRL: info.CRL, CRLOutdated: info.CRLOutdated, Certificates: counts[info.Name],
			CanIssue: info.CanIssue, CanSignCRL: info.CanSignCRL, Certificate: info.Certificate, Links: info.Links,
		}
	}
	return answer
}

func health(c service.Caller, r *http.Request) (any, error) {
	var opts ca.HealthOptions
	spans := map[string]*time.Duration{"within_seconds": &opts.Within, "ca_within_seconds": &opts.CAWithin, "crl_within_seconds": &opts.CRLWithin}
	for name, texts := range r.URL.Query() {
		if spans[name] == nil {
			return nil, web.Malformed("the parameter %.40q: %v", name, errNoParameter)
		}
		seconds, _ := strconv.ParseInt(texts[0], 10, 64)
		if len(texts) > 1 || seconds < 1 || seconds > wire.MaxValiditySeconds {
			return nil, web.Malformed("the parameter %q must be one positive number, of at most 200 years", name)
		}
		*spans[name] = time.Duration(seconds) * time.Second
	}
	found, err := c.Health(r.Context(), opts)
	if err != nil {
		return nil, err
	}
	return wire.Health{Status: statusOf(found, nil), Expiring: found.Expiring, Soonest: found.Soonest}, nil
}
