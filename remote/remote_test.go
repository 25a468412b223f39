package remote_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/remote"
)

// The tests against a real server are with the server, in cmd/dlmscad.

var (
	_ batch.Issuer   = (*remote.Client)(nil)
	_ personalise.CA = (*remote.Client)(nil)
)

func clientOf(t *testing.T, patience time.Duration, handler http.HandlerFunc) *remote.Client {
	url, roots, stop := serve(handler)
	t.Cleanup(stop)
	client, err := remote.New(url+"/", remote.Options{Token: "secret\r\n", Roots: roots, Patience: patience})
	if err != nil {
		t.Fatal(err)
	}
	return client
}

func TestNewRefusesWithoutQuoting(t *testing.T) {
	for _, c := range [][3]string{
		{"http://localhost", "token", "must be like https://"}, {"localhost:8443", "token", "must be like https://"},
		{"https://line3:secret@localhost", "token", "without a user"},
		{"https://localhost", "", "must be one word"}, {"https://localhost", "a secret", "must be one word"},
	} {
		_, err := remote.New(c[0], remote.Options{Token: c[1]})
		if testenv.WantError(t, err, c[2]); strings.Contains(err.Error(), "secret") {
			t.Error(err)
		}
	}
}

func TestOnlyTheCAsRefusalsBecomeRefusals(t *testing.T) {
	request := catest.Request(t, catest.Key(t, keys.P256), 1, "meter-tls")
	another, _ := json.Marshal(catest.Issue(t, catest.New(t, keys.P256), catest.Request(t, catest.Key(t, keys.P256), 2, "meter-tls")))
	for _, c := range []struct {
		status     int
		body, want string
		is         error
		cause      ca.Cause
	}{
		{403, `{"error":{"cause":"forbidden","message":"may not"}}`, "refused: may not", nil, ca.Forbidden},
		{422, `{"error":{"cause":"from-the-future","message":"no"}}`, "refused: no", nil, "from-the-future"},
		{401, `{"error":{"cause":"unauthenticated","message":"wrong"}}`, "wrong", remote.ErrToken, ""},
		{500, `{"error":{"cause":"internal","message":"a fault"}}`, "a fault", nil, ""},
		{502, "<html>", "Bad Gateway", remote.ErrUnavailable, ""},
		{403, "<html>", "responded with status 403", nil, ""},
		{307, "", "responded with status 307", nil, ""},
		{200, "<html>", "cannot be read", nil, ""},
		{200, "{}", "no certificate for the CSR's key", nil, ""},
		{201, string(another), "no certificate for the CSR's key", nil, ""},
	} {
		_, err := clientOf(t, 0, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			http.Error(w, c.body, c.status)
		}).Issue(t.Context(), request)
		testenv.WantError(t, err, c.want)
		refusal, refused := errors.AsType[*ca.Refusal](err)
		if refused != (c.cause != "") || refused && refusal.Cause != c.cause || c.is != nil && !errors.Is(err, c.is) {
			t.Errorf("%d %s: %#v", c.status, c.body, err)
		}
	}
}

func TestPatienceRetriesABusyServer(t *testing.T) {
	var calls atomic.Int32
	_, err := clientOf(t, time.Minute, func(w http.ResponseWriter, _ *http.Request) {
		if calls.Add(1) == 1 {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
		fmt.Fprint(w, `{"builtin":true}`)
	}).Template(t.Context(), "meter-tls")
	if err != nil || calls.Load() != 2 {
		t.Errorf("%d calls: %v", calls.Load(), err)
	}
}

func TestAStreamEndsOnAShortAnswerOrACancel(t *testing.T) {
	client := clientOf(t, 0, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, `{"outcomes":[]}`) })
	requests := slices.Values([]ca.Request{catest.Request(t, catest.Key(t, keys.P256), 1, "meter-tls")})
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for ctx, want := range map[context.Context]string{t.Context(): "1 requests with 0 outcomes", cancelled: context.Canceled.Error()} {
		var errs []error
		for _, err := range client.IssueEach(ctx, requests, ca.StreamOptions{}) {
			errs = append(errs, err)
		}
		if testenv.WantError(t, errors.Join(errs...), want); len(errs) != 1 {
			t.Error(errs)
		}
	}
}
