package remote_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// firstRelease answers a revocation as that server does: it knows fewer fields.
func firstRelease(w http.ResponseWriter, r *http.Request) {
	var body struct {
		Targets []struct{ Serial, Title string }
		Reason  string
	}
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	switch err := decoder.Decode(&body); {
	case err != nil:
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprintf(w, `{"error":{"cause":"malformed","message":%q}}`, err)
	case body.Targets[0].Serial != "" && body.Targets[0].Title != "":
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, `{"error":{"cause":"bad-request","message":"name either a serial, a certificate or a title"}}`)
	default:
		fmt.Fprint(w, `{"changes":[{"changed":true}]}`)
	}
}

func TestRevokeWithAServerOfTheFirstRelease(t *testing.T) {
	client := clientOf(t, 0, firstRelease)
	title := catest.Title(1)
	listed := []ca.Selector{{Title: &title, Unlabelled: true}}
	changes, err := client.Revoke(t.Context(), listed, ca.RevokeOptions{})
	if err != nil || len(changes) != 1 {
		t.Errorf("%v, %v", changes, err)
	}

	// An option that cannot be honoured is never dropped.
	for _, c := range []struct {
		selectors []ca.Selector
		opts      ca.RevokeOptions
		want      string
	}{
		{listed, ca.RevokeOptions{DryRun: true}, "dry run"},
		{listed, ca.RevokeOptions{SameKey: true}, "same-key"},
		{[]ca.Selector{{Title: &title, Serial: cert.SerialFromBytes([]byte{1})}}, ca.RevokeOptions{}, "cannot check a serial"},
	} {
		_, err := client.Revoke(t.Context(), c.selectors, c.opts)
		testenv.WantError(t, err, c.want)
		if !errors.Is(err, errors.ErrUnsupported) {
			t.Errorf("%v is not ErrUnsupported", err)
		}
	}
}
