package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/cli"
)

const (
	// healthTimeout is shorter than a load balancer's timeout for a probe.
	healthTimeout = 900 * time.Millisecond
	// probeEvery is the pause between two tests of the store and the keys.
	probeEvery = 2 * time.Second
	// countPauseFactor keeps the count of expiring certificates to about 2% of the time.
	countPauseFactor = 50
)

var errStoreDown = errors.New("the store does not answer")

// A report is the body of /healthz. It is public, so it names no file, host or cause.
type report struct {
	Status        string     `json:"status"` // ok or warning
	Ready         bool       `json:"ready"`
	StoreUp       bool       `json:"store_up"`
	HTTPSNotAfter time.Time  `json:"https_not_after"`
	CAs           []caReport `json:"cas"`
	Warnings      []string   `json:"warnings,omitempty"`

	expiring int
	notReady error // why Ready is false
	storeErr error // why StoreUp is false; for the log only
}

type caReport struct {
	Name          string    `json:"name"`
	NotAfter      time.Time `json:"not_after"`
	CanIssue      bool      `json:"can_issue"`
	CRLAgeSeconds *int64    `json:"crl_age_seconds,omitempty"`
	CRLNextUpdate time.Time `json:"crl_next_update,omitzero"`

	listed int
}

func (r *report) warn(when bool, format string, args ...any) {
	if when {
		r.Status = "warning"
		r.Warnings = append(r.Warnings, fmt.Sprintf(format, args...))
	}
}

// buildReport builds the one report behind /healthz, /readyz and the metrics.
func (s *Server) buildReport(ctx context.Context) report {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	now := s.opts.Now()
	leaf := s.certificate().Leaf
	r := report{Status: "ok", HTTPSNotAfter: leaf.NotAfter}
	health, err := s.service.PKI.Health(ctx, ca.HealthOptions{LastCount: true})
	if err == nil {
		r.StoreUp = true
		r.expiring = health.Expiring
		r.notReady = health.CheckReady()
	} else {
		health = &ca.Health{CAs: s.publisher.Known()}
		r.notReady = errStoreDown
		r.storeErr = err
	}
	r.Ready = r.notReady == nil
	r.warn(!r.StoreUp, "%v", errStoreDown)
	r.warn(leaf.NotAfter.Sub(now) < leaf.NotAfter.Sub(leaf.NotBefore)/6, "the certificate for HTTPS expires on %s", leaf.NotAfter.Format(time.DateOnly))
	renewedSoon := map[string]bool{} // the CAs whose next CRL is about to be signed
	for _, c := range health.CAs {
		if c.Certificate == nil {
			continue
		}
		line := caReport{Name: c.Name, NotAfter: c.NotAfter, CanIssue: c.CanIssue, listed: c.Listed}
		if c.CRL != nil {
			line.CRLAgeSeconds = new(int64(now.Sub(c.CRL.ThisUpdate).Seconds()))
			line.CRLNextUpdate = c.CRL.NextUpdate
		}
		r.CAs = append(r.CAs, line)
		failed := c.CanSignCRL && s.publisher.Fault(c.Name) != nil
		r.warn(failed, "CA %q cannot sign its CRL: the log says why", c.Name)
		r.warn(c.CRL == nil && now.Before(c.NotAfter), "CA %q has no CRL", c.Name)
		renewedSoon[c.Name] = c.CanSignCRL && !failed
	}
	for _, problem := range health.Problems {
		if problem.Kind == ca.CertificateExpiry && s.opts.Config.PrivateMetrics {
			problem.Message = "some certificates expire soon and are not renewed"
		}
		r.warn(problem.Kind != ca.CRLOutdated || !renewedSoon[problem.CA], "%s", problem.Message)
	}
	for _, status := range s.responderStatuses() {
		r.warn(status.Err != nil, "CA %q cannot certify its OCSP responder: the log says why", status.CA)
	}
	return r
}

func (s *Server) responderStatuses() []ca.ResponderStatus {
	if s.ocsp == nil {
		return nil
	}
	return s.ocsp.Statuses()
}

// countExpiring has the engine count the expiring certificates until the context
// ends. The count may read many records, so no request waits for it.
func (s *Server) countExpiring(ctx context.Context) {
	for {
		started := time.Now()
		_, err := s.service.PKI.Health(ctx, ca.HealthOptions{}) // The publisher logs that the store cannot be read.
		pause := probeEvery
		if err == nil {
			pause = min(max(pause, countPauseFactor*time.Since(started)), time.Hour)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// probe has the engine test the store and the keys until the context ends, and
// logs each new fault with its cause. The health endpoints need no login, so
// they only read the results.
func (s *Server) probe(ctx context.Context) {
	var logged []string
	for {
		health, err := s.service.PKI.Health(ctx, ca.HealthOptions{OnlyCAs: true})
		if err == nil {
			logged = s.logFaults(health.Problems, logged)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(probeEvery):
		}
		_ = s.service.PKI.Probe(ctx) // the publisher logs that the store cannot be read
	}
}

// logFaults logs the faults that have begun or ended, and returns the present ones.
func (s *Server) logFaults(problems []ca.Problem, before []string) (present []string) {
	for _, problem := range problems {
		if problem.Err == nil {
			continue
		}
		present = append(present, problem.Message)
		if !slices.Contains(before, problem.Message) {
			s.opts.Log.Error(problem.Message, "error", problem.Err, "hint", cli.Reword(problem.Fix))
		}
	}
	for _, message := range before {
		if !slices.Contains(present, message) {
			s.opts.Log.Info("a fault has ended", "fault", message)
		}
	}
	return present
}

// health answers 200 whatever it finds: a restart would fix none of these problems.
func (s *Server) health(w http.ResponseWriter, r *http.Request) {
	web.WriteJSON(w, r, http.StatusOK, s.buildReport(r.Context()))
}

// ready tells a load balancer whether a request could be served now.
func (s *Server) ready(w http.ResponseWriter, r *http.Request) {
	report := s.buildReport(r.Context())
	if !report.Ready {
		web.LogOf(r).Err = cmp.Or(report.storeErr, report.notReady)
		http.Error(w, "not ready: "+report.notReady.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}
