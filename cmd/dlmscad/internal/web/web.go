// Package web holds the code that the server's HTTP handlers share: logging in,
// reading a body within its size limit, and turning an error into a response.
package web

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"strconv"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/access"
	"github.com/dlmsca/dlmsca/internal/api/wire"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/hsm"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/store"
)

// A RequestLog holds what a handler adds to the request's line in the server's log.
type RequestLog struct {
	Account string
	Claimed string // the account that a refused token names
	Err     error
	// Warnings are the engine's warnings, if the protocol cannot send them to the client.
	Warnings []string
}

type logKey struct{}

// WithLog returns a context in which handlers fill in v.
func WithLog(ctx context.Context, v *RequestLog) context.Context {
	return context.WithValue(ctx, logKey{}, v)
}

// LogOf returns a request's RequestLog.
func LogOf(r *http.Request) *RequestLog {
	if v, ok := r.Context().Value(logKey{}).(*RequestLog); ok {
		return v
	}
	return &RequestLog{}
}

// A Problem is an error in the HTTP exchange itself.
type Problem struct {
	Status  int
	Cause   string
	Message string
}

func (p *Problem) Error() string { return p.Message }

// Malformed returns the [Problem] of a request that cannot be parsed.
func Malformed(format string, args ...any) error {
	return &Problem{http.StatusBadRequest, wire.Malformed, fmt.Sprintf(format, args...)}
}

// TooLarge returns the [Problem] of a request that exceeds a limit.
func TooLarge(format string, args ...any) error {
	return &Problem{http.StatusRequestEntityTooLarge, wire.TooLarge, fmt.Sprintf(format, args...)}
}

// ReadBody returns a body of at most limit bytes. If Content-Length is
// larger, the body is refused without being read.
func ReadBody(r *http.Request, limit int64) (body []byte, err error) {
	if r.ContentLength <= limit {
		body, err = io.ReadAll(io.LimitReader(r.Body, limit+1))
	}
	switch {
	case r.ContentLength > limit || int64(len(body)) > limit:
		return nil, TooLarge("the body is larger than %s", input.Size(limit))
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, &Problem{http.StatusRequestTimeout, wire.Malformed, "the body arrived too slowly"}
	case err != nil:
		return nil, Malformed("the body is incomplete")
	}
	return body, nil
}

// Explain records an error for the log and sets the headers that go with it. It
// returns the HTTP status and the error to show the client. The text of an
// internal error goes only to the log, because it names files and hosts.
func Explain(w http.ResponseWriter, r *http.Request, err error) (int, wire.Error) {
	LogOf(r).Err = err
	if refusal, ok := errors.AsType[*ca.Refusal](err); ok {
		return statusOf(refusal.Cause), *wire.FromRefusal(refusal)
	}
	if p, ok := errors.AsType[*Problem](err); ok {
		if p.Status == http.StatusServiceUnavailable {
			w.Header().Set("Retry-After", "1")
		}
		return p.Status, wire.Error{Cause: p.Cause, Message: p.Message}
	}
	switch {
	case errors.Is(err, access.ErrCredentials):
		return http.StatusUnauthorized, wire.Error{Cause: wire.Unauthenticated, Message: err.Error(), Hint: hint.Of(err)}
	case errors.Is(err, access.ErrTooManyFailures):
		w.Header().Set("Retry-After", strconv.Itoa(int(access.FailureWindow.Seconds())))
		return http.StatusTooManyRequests, wire.Error{Cause: wire.TooManyFailures, Message: err.Error(), Hint: hint.Of(err)}
	case errors.Is(err, hsm.ErrUnavailable):
		w.Header().Set("Retry-After", "1")
		return http.StatusServiceUnavailable, wire.Error{Cause: wire.Unavailable, Message: "the server cannot reach its HSM", Hint: "the same request can safely be sent again"}
	case IsTransient(err):
		w.Header().Set("Retry-After", "1")
		return http.StatusServiceUnavailable, wire.Error{Cause: wire.Unavailable, Message: "the server cannot reach its store in time", Hint: "the same request can safely be sent again"}
	}
	return http.StatusInternalServerError, wire.Error{Cause: wire.Internal, Message: "internal server error", Hint: "the server's log has the details"}
}

// IsTransient reports whether a retry may succeed after an error: the store is
// unavailable, busy or being restored, or the HSM is unavailable.
func IsTransient(err error) bool {
	return errors.Is(err, store.ErrUnavailable) || errors.Is(err, store.ErrMissing) || errors.Is(err, store.ErrClosed) ||
		errors.Is(err, hsm.ErrUnavailable) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
}

func statusOf(cause ca.Cause) int {
	switch cause {
	case ca.BadRequest, ca.Ambiguous:
		return http.StatusBadRequest
	case ca.Forbidden:
		return http.StatusForbidden
	case ca.NotFound:
		return http.StatusNotFound
	case ca.TitleTaken, ca.KeyTaken, ca.IsRevoked:
		return http.StatusConflict
	}
	return http.StatusUnprocessableEntity
}

// WriteJSON sends a value as a JSON response.
func WriteJSON(w http.ResponseWriter, r *http.Request, status int, value any) {
	body, err := json.Marshal(value)
	if err != nil {
		FailJSON(w, r, err)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n')) // a client that has disconnected will retry
}

// FailJSON sends an error as the JSON API does.
func FailJSON(w http.ResponseWriter, r *http.Request, err error) {
	status, e := Explain(w, r, err)
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Bearer realm="dlmscad"`)
	}
	WriteJSON(w, r, status, wire.Failure{Error: e})
}

// FailText sends an error as plain text.
func FailText(w http.ResponseWriter, r *http.Request, err error) {
	status, e := Explain(w, r, err)
	if status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", `Basic realm="dlmscad"`)
	}
	http.Error(w, TextWithHint(e), status)
}

// TextWithHint returns an error with its hint, for a client that shows only text.
func TextWithHint(e wire.Error) string {
	if e.Hint == "" {
		return e.Message
	}
	return e.Message + " (hint: " + e.Hint + ")"
}
