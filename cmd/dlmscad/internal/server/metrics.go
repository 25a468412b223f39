package server

import (
	"context"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/service"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
)

// metrics are the server's Prometheus metrics.
// No label holds a system title, an account or anything else that a client chooses.
type metrics struct {
	handler                http.Handler
	requests, certificates *prometheus.CounterVec
	ocspResults            *prometheus.CounterVec
	seconds                *prometheus.HistogramVec
	refusedConnections     prometheus.Counter
}

func newMetrics(s *Server) *metrics {
	m := &metrics{
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "dlmscad_requests_total",
			Help: "HTTP requests, by route and status."}, []string{"route", "status"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{Name: "dlmscad_request_seconds",
			Help: "The time that requests took.", Buckets: prometheus.ExponentialBuckets(0.001, 3, 10)}, []string{"route"}),
		certificates: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "dlmscad_certificates_total",
			Help: "Certificates issued, returned for a retry, refused, revoked and released, by protocol."}, []string{"way", "event"}),
		ocspResults: prometheus.NewCounterVec(prometheus.CounterOpts{Name: "dlmscad_ocsp_responses_total",
			Help: "OCSP statuses of certificates, and OCSP errors."}, []string{"result"}),
		refusedConnections: prometheus.NewCounter(prometheus.CounterOpts{Name: "dlmscad_refused_connections_total",
			Help: "Connections closed for being over the limit."}),
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(m.requests, m.seconds, m.certificates, m.ocspResults, m.refusedConnections, pkiCollector{s},
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	m.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
	return m
}

func (m *metrics) count(protocol access.Protocol, event service.Event, n int) {
	if n > 0 {
		m.certificates.WithLabelValues(string(protocol), string(event)).Add(float64(n))
	}
}

func (m *metrics) countOCSP(result ca.OCSPResult) {
	m.ocspResults.WithLabelValues(string(result)).Inc()
}

func (s *Server) serveMetrics(w http.ResponseWriter, r *http.Request) {
	if s.opts.Config.PrivateMetrics {
		caller, err := web.Login(s.service, r, access.API)
		if err == nil && !caller.SeesAll() {
			err = caller.Forbid("read the metrics, which count all certificates")
		}
		if err != nil {
			web.FailText(w, r, err)
			return
		}
	}
	s.metrics.handler.ServeHTTP(w, r)
}

func perCA(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, []string{"ca"}, nil)
}

var (
	storeUp     = prometheus.NewDesc("dlmscad_store_up", "Whether the store answers.", nil, nil)
	isReady     = prometheus.NewDesc("dlmscad_ready", "Whether /readyz answers 200.", nil, nil)
	warnings    = prometheus.NewDesc("dlmscad_warnings", "The number of warnings in /healthz.", nil, nil)
	httpsExpiry = prometheus.NewDesc("dlmscad_https_expiry_timestamp_seconds", "When the certificate for HTTPS expires.", nil, nil)
	caExpiry    = perCA("dlmscad_ca_expiry_timestamp_seconds", "When a CA's certificate expires.")
	caCanIssue  = perCA("dlmscad_ca_can_issue", "Whether a CA can issue on this server.")
	crlAge      = perCA("dlmscad_crl_age_seconds", "The age of a CA's newest CRL.")
	crlDue      = perCA("dlmscad_crl_next_update_timestamp_seconds", "The nextUpdate of a CA's newest CRL, or 0 without one.")
	crlListed   = perCA("dlmscad_revoked_certificates", "A CA's certificates that are revoked or on hold.")
	expiring    = prometheus.NewDesc("dlmscad_expiring_certificates", "Certificates that expire soon and are not renewed.", nil, nil)
	ocspExpiry  = perCA("dlmscad_ocsp_expiry_timestamp_seconds", "When the OCSP responder's certificate expires, or 0 without one.")
)

type pkiCollector struct{ s *Server }

func (pkiCollector) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{storeUp, isReady, warnings, httpsExpiry, caExpiry, caCanIssue, crlAge, crlDue, crlListed, expiring, ocspExpiry} {
		out <- desc
	}
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func (c pkiCollector) Collect(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
	}
	unix := func(t time.Time) int64 { return max(t.Unix(), 0) }
	report := c.s.buildReport(context.Background())
	gauge(storeUp, oneIf(report.StoreUp))
	gauge(isReady, oneIf(report.Ready))
	gauge(warnings, int64(len(report.Warnings)))
	gauge(httpsExpiry, unix(report.HTTPSNotAfter))
	if report.StoreUp {
		gauge(expiring, int64(report.expiring))
	}
	for _, status := range c.s.responderStatuses() {
		var notAfter time.Time
		if status.Certificate != nil {
			notAfter = status.Certificate.NotAfter()
		}
		gauge(ocspExpiry, unix(notAfter), status.CA)
	}
	for _, authority := range report.CAs {
		gauge(caExpiry, unix(authority.NotAfter), authority.Name)
		gauge(caCanIssue, oneIf(authority.CanIssue), authority.Name)
		gauge(crlDue, unix(authority.CRLNextUpdate), authority.Name)
		gauge(crlListed, int64(authority.listed), authority.Name)
		if authority.CRLAgeSeconds != nil {
			gauge(crlAge, *authority.CRLAgeSeconds, authority.Name)
		}
	}
}
