package simulator

import (
	"bytes"
	"path/filepath"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/protect"
	"github.com/dlmsca/dlmsca/dlms/internal/security"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

// awaitLog waits until the meter has logged a text, and clears the log.
func (r *fixture) awaitLog(text string) {
	r.Helper()
	isLogged := func() bool {
		r.log.Lock()
		defer r.log.Unlock()
		return bytes.Contains(r.log.text, []byte(text))
	}
	for end := time.Now().Add(30 * time.Second); !isLogged() && time.Now().Before(end); {
		time.Sleep(2 * time.Millisecond)
	}
	r.refused(nil, "", text)
}

func TestBroadcast(t *testing.T) {
	for _, c := range []struct {
		suite          dlms.Suite
		address, model string
	}{
		{dlms.Suite0, "tcp://127.0.0.1:0", ""},
		{dlms.Suite2, "udp://127.0.0.1:0", "compression: true"},
		{dlms.Suite8, "hdlc+tcp://127.0.0.1:0", ""},
		{dlms.Suite0, "hdlc+tcp://127.0.0.1:0", "physical_address: 1000"},
	} {
		r := newFixture(t, c.suite, c.model)
		r.meter = must(Start(c.address, r.config))
		t.Cleanup(func() { _ = r.meter.Close() })
		r.client.Address = r.meter.Address()
		r.client.Secrets.GUEK = nil
		for _, text := range []string{"first", "second"} {
			r.ok(dlms.BroadcastSet(t.Context(), r.client, labelValue, axdr.Octets([]byte(text)).Encode()))
			r.awaitLog("carried out a broadcast from " + clientTitle.String())
			r.wantLabel(text)
		}
	}
}

func TestBroadcastsThatTheMeterIgnores(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "")
	r.config.State = t.TempDir()
	r.config.Clients = []systitle.Title{clientTitle}
	r.start()
	take := func(client uint16, message []byte) (err error) {
		r.ok(r.meter.change(func() { err = r.meter.takeBroadcast(client, message) }))
		return err
	}
	both := security.Authenticated | security.Encrypted
	gbek := protect.Layer{Kind: protect.GeneralGloDed, Key: protect.Broadcast, Protection: both}
	guek := protect.Layer{Kind: protect.GeneralGloDed, Protection: both}
	untagged := protect.Layer{Kind: protect.GeneralGloDed, Key: protect.Broadcast, Protection: security.Encrypted}
	change := setLabel([]byte("changed"))
	for want, message := range map[string][]byte{
		"protection is none":         change,
		"protection is encrypted":    r.cipherAs(clientTitle, change, untagged),
		"in a glo form under the gb": r.cipherAs(clientTitle, change, guek),
		"not a registered client":    r.cipherAs(catest.Title(3), change, gbek),
	} {
		testenv.WantError(t, take(1, message), want)
	}
	testenv.WantError(t, take(16, r.cipherAs(clientTitle, change, gbek)), "not from the management client")

	activate := apdu.Message{Service: apdu.Action, Form: apdu.Normal, Ref: apdu.Ref{Class: 64, Name: r.config.Model.SecuritySetup, Index: 1}}
	testenv.WantError(t, take(1, r.cipherAs(clientTitle, activate.MarshalRequest(), gbek)), "cannot reach an object of class 64")

	// That broadcast has used up the counter, also for a meter that restarts.
	r.ok(r.meter.Close())
	r.start()
	testenv.WantError(t, take(1, r.cipherAs(clientTitle, change, gbek)), "stale or replayed")
	r.wantLabel("")
}

func TestBroadcastsThatTheClientRefuses(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	long := axdr.Octets(make([]byte, 1100)).Encode()
	testenv.WantError(t, dlms.BroadcastSet(t.Context(), r.client, labelValue, long), "cannot be sent in blocks")
	testenv.WantError(t, dlms.BroadcastAction(t.Context(), r.client, r.setupMember(2), nil), "a wrapped key is not broadcast")
	r.client.MeterTitle = &meterTitle
	testenv.WantError(t, dlms.BroadcastAction(t.Context(), r.client, labelValue, nil), "cannot be limited to one system title")
	r.client.Model.Protection = dlms.Encrypted
	testenv.WantError(t, dlms.BroadcastAction(t.Context(), r.client, labelValue, nil), "cannot have the protection encrypted")
}

func TestProtectedPush(t *testing.T) {
	for suite, address := range map[dlms.Suite]string{dlms.Suite1: "tcp://127.0.0.1:0", dlms.Suite9: "udp://127.0.0.1:0"} {
		listener := must(dlms.ListenForPushes(address))
		t.Cleanup(func() { _ = listener.Close() })
		r := newFixture(t, suite, "")
		r.config.PushTo = listener.Address()
		r.start().personalise()
		r.activate(ciphering, ciphering|dlms.Signed)
		c := r.dial()
		r.ok(c.Set(t.Context(), labelValue, axdr.Octets([]byte("AB")).Encode()))
		options := dlms.OpenOptions{
			Secrets: r.client.Secrets, Certificates: r.client.Certificates,
			Require: ciphering | dlms.Signed, ReplayState: filepath.Join(t.TempDir(), "pushes"),
		}
		var message []byte
		for range 2 {
			_, err := c.Action(t.Context(), dlms.Member{Class: pushClass, Object: pushSetup, Index: pushMethod}, nil)
			r.ok(err)
			message = must(listener.Next(t.Context()))
			opened, err := dlms.Open(message, options)
			r.ok(err)
			wantText(t, must(dlms.PushedValue(opened.Plain)).String(), "MMM0000000001000", "4142")
		}
		_, err := dlms.Open(message, options)
		testenv.WantError(t, err, "is a replay")
		r.ok(c.Close())
	}
}
