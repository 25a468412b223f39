package server

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/web"
	"github.com/dlmsca/dlmsca/internal/cli"
)

type statusWriter struct {
	http.ResponseWriter
	status int
}

func (w *statusWriter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *statusWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

// observe limits a request's time, and logs and counts it. No header, query or
// body is logged, since a token could be in any of them.
func (s *Server) observe(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		started := time.Now()
		requestLog := &web.RequestLog{}
		recorder := &statusWriter{w, http.StatusOK}
		ctx, cancel := context.WithTimeout(web.WithLog(r.Context(), requestLog), s.opts.Timeouts.Work)
		defer cancel()
		r = r.WithContext(ctx)
		w.Header().Set("Cache-Control", "no-store")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		next.ServeHTTP(recorder, r)

		took := time.Since(started)
		route := cmp.Or(r.Pattern, "none")
		s.metrics.requests.WithLabelValues(route, strconv.Itoa(recorder.status)).Inc()
		s.metrics.seconds.WithLabelValues(route).Observe(took.Seconds())

		level := slog.LevelInfo
		switch {
		case recorder.status >= http.StatusInternalServerError:
			level = slog.LevelError
		case recorder.status >= http.StatusBadRequest || len(requestLog.Warnings) > 0:
			level = slog.LevelWarn
		case route == "GET /healthz" || route == "GET /readyz" || route == "GET /metrics":
			level = slog.LevelDebug
		}
		attributes := append(make([]slog.Attr, 0, 7), slog.String("method", truncate(r.Method)), slog.String("path", truncate(r.URL.Path)),
			slog.Int("status", recorder.status), slog.Float64("ms", float64(took.Microseconds())/1000), slog.String("client", r.RemoteAddr))
		if requestLog.Account != "" {
			attributes = append(attributes, slog.String("account", requestLog.Account))
		} else if requestLog.Claimed != "" {
			attributes = append(attributes, slog.String("claimed", requestLog.Claimed))
		}
		if requestLog.Err != nil {
			attributes = append(attributes, slog.String("error", truncate(requestLog.Err.Error())))
		}
		if len(requestLog.Warnings) > 0 {
			var warnings []string
			for _, warning := range requestLog.Warnings {
				warnings = append(warnings, cli.Reword(warning))
			}
			attributes = append(attributes, slog.String("warning", truncate(strings.Join(warnings, "; "))))
		}
		s.opts.Log.LogAttrs(ctx, level, "request", attributes...)
	}
}

// truncate keeps a client from filling the log.
func truncate(text string) string {
	const maxLength = 500
	if len(text) <= maxLength {
		return text
	}
	return fmt.Sprintf("%.*s…", maxLength, text)
}
