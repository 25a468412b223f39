package personalise

import (
	"bytes"
	"context"
	"encoding/binary"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
)

// isSetupMethod reports whether an unciphered wrapper message calls a method of
// Security setup.
func isSetupMethod(message []byte, method byte) bool {
	const wrapperHeader = 8
	request := message[wrapperHeader:]
	return len(request) > 11 && request[0] == 0xC3 && binary.BigEndian.Uint16(request[3:]) == 64 && request[11] == method
}

func TestAgreedKEKIsTheMeters(t *testing.T) {
	t.Parallel()
	for _, suite := range []keys.Suite{keys.P256, keys.P384} {
		r := newFixture(t, suite)
		for _, dialects := range [][2]dlms.Dialect{{dlms.DialectIEC, dlms.DialectGurux}, {dlms.DialectGurux, dlms.DialectIEC}, {dlms.DialectGurux, dlms.DialectGurux}} {
			d := r.meter(wrapper, func(c *simulator.Config) { c.Model.Dialect = dialects[1] })
			d.Model.Dialect = dialects[0]
			must(r.personalise(d.Config, Options{ClientCertificates: r.client.Certificates}))
			path := r.keyFile(d)
			must(Rekey(t.Context(), d.Config, RekeyOptions{File: path, Key: dlms.KEK, Agree: true}))
			if _, err := Rekey(t.Context(), d.Config, RekeyOptions{File: path, Key: dlms.GUEK}); err != nil {
				t.Errorf("suite %v, client and meter %v: the saved kek does not work: %v", suite, dialects, err)
			}
		}
	}
}

// The meter derives the key in another way than the client, and the run is
// interrupted before a test has found that out.
func TestOtherDerivationsSurviveAnInterruption(t *testing.T) {
	t.Parallel()
	const keyTransfer, keyAgreement = 2, 3
	r := newFixture(t, keys.P256)
	r.client.Model.Protection = 0
	d := r.meter(wrapper, func(c *simulator.Config) { c.Model.Dialect = dlms.DialectGurux })
	d.Model.Dialect = dlms.DialectIEC
	must(r.personalise(d.Config, Options{}))
	o := RekeyOptions{File: r.keyFile(d), Key: dlms.KEK, Agree: true}

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	line := r.startProxy(d, math.MaxInt, func(fromMeter bool, message []byte) {
		if !fromMeter && isSetupMethod(message, keyTransfer) {
			interrupt()
		}
	})
	_, err := Rekey(ctx, line.Config, o)
	line.close()
	testenv.WantError(t, err, "test the new kek")

	line = r.startProxy(d, math.MaxInt, func(fromMeter bool, message []byte) {
		if !fromMeter && isSetupMethod(message, keyAgreement) {
			t.Error("the key of the first agreement was lost, so another was agreed")
		}
	})
	must(Rekey(t.Context(), line.Config, o))
	line.close()
	must(Rekey(t.Context(), d.Config, RekeyOptions{File: o.File, Key: dlms.GUEK}))
	if left := must(filepath.Glob(o.File + ".new-*")); len(left) > 0 {
		t.Errorf("the files %q were left behind", left)
	}
}

// The proxy turns the first key_transfer into one for the gbek, so that the meter
// acknowledges a key that it does not use.
func TestOldKeyStaysUntilTheNewOneWorks(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	r.client.Model.Protection = 0
	for _, c := range []struct {
		key       dlms.KeyID
		mechanism dlms.Mechanism
	}{{dlms.KEK, dlms.HLSGMAC}, {dlms.GAK, dlms.HLSGMAC}, {dlms.GUEK, dlms.HLSSHA256}} {
		d := r.meter(wrapper, nil)
		d.Model.Mechanism = &c.mechanism
		redirected := false
		line := r.startProxy(d, math.MaxInt, func(fromMeter bool, message []byte) {
			const keyTransfer, keyIDOffset = 2, 26
			if !fromMeter && !redirected && isSetupMethod(message, keyTransfer) {
				message[keyIDOffset] = byte(dlms.GBEK)
				redirected = true
			}
		})
		o := RekeyOptions{File: r.keyFile(d), Key: c.key}
		_, err := Rekey(t.Context(), line.Config, o)
		line.close()
		wantRefusal(t, err, "holds both keys", "test the new "+c.key.String())
		file := must(dlms.ReadKeyFile(o.File))
		if !bytes.Equal(file.Secrets.Key(c.key), d.Secrets.Key(c.key)) || file.Next.Key(c.key) == nil {
			t.Errorf("the file does not hold both the old and the new %v", c.key)
		}
		must(Rekey(t.Context(), d.Config, o))
	}
}

func TestAgreedKeySurvivesAChangedFile(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	r.client.Model.Protection = 0
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	path := r.keyFile(d)
	line := r.startProxy(d, math.MaxInt, func(fromMeter bool, message []byte) {
		const keyAgreement = 3
		if !fromMeter && isSetupMethod(message, keyAgreement) {
			_ = os.WriteFile(path, []byte("password: 31\n"), 0o600)
		}
	})
	_, err := Rekey(t.Context(), line.Config, RekeyOptions{File: path, Key: dlms.GUEK, Agree: true})
	line.close()
	testenv.WantError(t, err, "has changed since it was read")
	rescued := must(filepath.Glob(path + ".new-[A-Z2-7]*"))
	if len(rescued) != 1 || !strings.Contains(hint.Of(err), rescued[0]) {
		t.Fatalf("files %q, hint %q", rescued, hint.Of(err))
	}
	d.Secrets = must(dlms.ReadKeyFile(rescued[0])).Secrets
	r.ok(must(dlms.Dial(t.Context(), d.Config)).Close())
}

func TestRekeyKeepsTheCausesHint(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, func(c *simulator.Config) { c.Faults = []simulator.Fault{simulator.RepeatsCounter} })
	file := &dlms.KeyFile{Secrets: d.Secrets, Next: dlms.Secrets{GAK: d.Secrets.GBEK}}
	path := filepath.Join(t.TempDir(), "meter.yaml")
	r.ok(file.Save(path))
	_, err := Rekey(t.Context(), d.Config, RekeyOptions{File: path, Key: dlms.GAK})
	if fix := cli.Hint(err); !strings.Contains(fix, "--reuses-counters") || !strings.Contains(fix, "run the same command again") {
		t.Errorf("%v: the hint is %q", err, fix)
	}
}
