package server

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
)

// probePatience is below the time that a load balancer gives a probe.
const probePatience = 900 * time.Millisecond

// A report is public, and so says no more than the CAs' certificates and CRLs do.
type report struct {
	Status        string     `json:"status"` // ok or warning
	StoreUp       bool       `json:"store_up"`
	HTTPSNotAfter time.Time  `json:"https_not_after"`
	CAs           []caReport `json:"cas"`
	Warnings      []string   `json:"warnings,omitempty"`
}

type caReport struct {
	Name          string    `json:"name"`
	NotAfter      time.Time `json:"not_after"`
	CRLAgeSeconds *int64    `json:"crl_age_seconds,omitempty"`
	CRLNextUpdate time.Time `json:"crl_next_update,omitzero"`

	listed int
}

func (r *report) warn(when bool, format string, args ...any) {
	if when {
		r.Status, r.Warnings = "warning", append(r.Warnings, fmt.Sprintf(format, args...))
	}
}

func (s *Server) examine() report {
	ctx, cancel := context.WithTimeout(context.Background(), probePatience)
	defer cancel()
	health, err := s.service.PKI.Health(ctx, ca.HealthOptions{OnlyCAs: true})
	if err != nil {
		health = &ca.Health{CAs: s.publisher.Known()}
	}
	now, leaf := s.opts.Now(), s.certificate().Leaf
	r := report{Status: "ok", StoreUp: err == nil, HTTPSNotAfter: leaf.NotAfter}
	r.warn(!r.StoreUp, "the store does not answer")
	r.warn(leaf.NotAfter.Sub(now) < leaf.NotAfter.Sub(leaf.NotBefore)/6, "the certificate for HTTPS ends on %s", leaf.NotAfter.Format(time.DateOnly))
	tended := map[string]bool{} // whose next CRL is a moment away
	for _, c := range health.CAs {
		if c.Certificate == nil {
			continue
		}
		line := caReport{Name: c.Name, NotAfter: c.NotAfter, listed: c.Listed}
		if c.CRL != nil {
			line.CRLAgeSeconds, line.CRLNextUpdate = new(int64(now.Sub(c.CRL.ThisUpdate).Seconds())), c.CRL.NextUpdate
		}
		r.CAs = append(r.CAs, line)
		if now.Before(c.NotAfter) {
			faulty := s.publisher.Fault(c.Name) != nil
			r.warn(faulty, "CA %q cannot sign: the log says why", c.Name)
			r.warn(c.CRL == nil, "CA %q has no CRL", c.Name)
			tended[c.Name] = !c.Root && !faulty
		}
	}
	for _, problem := range health.Problems {
		r.warn(problem.Kind != ca.CRLOutdated || !tended[problem.CA], "%s", problem.Message)
	}
	return r
}

// health answers 200 whatever it finds: a restart would mend none of it.
func (s *Server) health(w http.ResponseWriter, r *http.Request) {
	web.WriteJSON(w, r, http.StatusOK, s.examine())
}

// ready tells a load balancer whether a request could be served now.
func (s *Server) ready(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), probePatience)
	defer cancel()
	reason := ""
	if _, err := s.publisher.Refresh(ctx); err != nil {
		reason, web.VisitOf(r).Err = "the store does not answer", err
	} else if err := s.publisher.CanIssue(); err != nil {
		reason = err.Error()
	}
	if reason != "" {
		http.Error(w, "not ready: "+reason, http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}
