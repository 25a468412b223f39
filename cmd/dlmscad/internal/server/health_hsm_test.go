//go:build cgo

package server_test

import (
	"net/http"
	"os"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/server"
	"github.com/dlmsca/dlmsca/cmd/dlmscad/internal/servertest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestHealthShowsALostHSM(t *testing.T) {
	uri, tokens := testenv.SoftHSM(t)
	dir := t.TempDir()
	pin := func(string) ([]byte, error) { return []byte("1234"), nil }
	_, err := ca.Init(t.Context(), dir, ca.InitOptions{Name: "Test", Key: ca.KeyOptions{HSM: uri, Passphrase: pin}})
	check(t, err)
	s := servertest.Start(t, dir, func(o *server.Options) { o.Passphrase = pin })
	station := newCredentials(t, s, "line3", false).grant(t, everything("line3"))
	meter := newDevice(t)
	m := newMonitor(t, s)
	m.wantReady()

	// No request is needed for the loss to show.
	check(t, os.Rename(tokens, tokens+".away"))
	check(t, os.Mkdir(tokens, 0o700))
	m.wantNotReady(ca.KeyUnavailable, `CA "sub" cannot sign`)
	station.est("meter-tls", "simpleenroll", meter.csr).Want(t, http.StatusServiceUnavailable, "cannot reach its HSM")

	check(t, os.Remove(tokens))
	check(t, os.Rename(tokens+".away", tokens))
	m.wantReady()
	station.est("meter-tls", "simpleenroll", meter.csr).Want(t, http.StatusOK)
}
