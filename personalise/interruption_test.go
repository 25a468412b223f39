package personalise

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

type nonce struct {
	sender  systitle.Title
	counter uint32
}

// watchCounters opens each message of the wrapper, and fails the test if its
// counter, or that of an HLS-GMAC answer in it, has been seen before.
func (r *fixture) watchCounters(d device, seen map[nonce]bool) func(bool, []byte) {
	return func(fromMeter bool, message []byte) {
		sender := d.Title
		if fromMeter {
			sender = *d.MeterTitle
		}
		opened, err := dlms.Open(message, dlms.OpenOptions{Sender: sender, Secrets: d.Secrets})
		if len(opened.Layers) == 0 {
			return // the public client, or HDLC
		} else if err != nil {
			r.Error(err)
		}
		counters := []uint32{opened.Layers[0].Counter}
		if tail := opened.Plain[max(0, len(opened.Plain)-19):]; bytes.HasPrefix(tail, []byte{0x09, 0x11, 0x11}) && len(opened.Plain) < 40 {
			counters = append(counters, binary.BigEndian.Uint32(tail[3:]))
		}
		for _, n := range counters {
			if seen[nonce{sender, n}] {
				r.Errorf("%v used the counter %d twice", sender, n)
			}
			seen[nonce{sender, n}] = true
		}
	}
}

// TestInterruptionAfterEachMessage cuts the line to a new meter after 0, 1, 2... messages,
// until a run gets through. Each meter then gets a second, whole run.
func TestInterruptionAfterEachMessage(t *testing.T) {
	for _, c := range []struct {
		listen  string
		pdu     uint16
		replace bool
	}{{wrapper, 256, false}, {wrapper, 1024, true}, {"hdlc+" + wrapper, 1024, false}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			r, seen := newFixture(t, keys.P256), map[nonce]bool{}
			r.client.Model.MaxPDU = c.pdu
			station := must(NewStation(t.Context(), r.pki, Options{Replace: c.replace, ClientCertificates: r.client.Certificates}))
			messages := 0
			for interrupted := true; interrupted && !t.Failed(); messages++ {
				d, watch := r.meter(c.listen, nil), ignoreMessage
				if c.listen == wrapper {
					watch = r.watchCounters(d, seen)
				}
				if c.replace {
					must(station.Personalise(t.Context(), d.Config))
				}
				first := r.startProxy(d, messages, watch)
				_, err := station.Personalise(t.Context(), first.Config)
				first.close()
				if interrupted = first.interrupted; err != nil {
					testenv.WantError(t, err, "connection was closed")
				}
				if c.replace {
					r.checkNoneRevoked(d)
				}
				second := r.startProxy(d, math.MaxInt, watch)
				_, err = station.Personalise(t.Context(), second.Config)
				if second.close(); err != nil || len(d.Meter.Certificates()) != 4 {
					t.Fatalf("interrupted after %d messages: %d certificates, %v", messages, len(d.Meter.Certificates()), err)
				}
				r.checkPersonalised(d, 2)
				r.ok(d.Close())
			}
			if t.Logf("%d cuts, %d counters", messages-1, len(seen)); messages < 30 || c.listen == wrapper && len(seen) < 1000 {
				t.Error("too few")
			}
		})
	}
}

// checkNoneRevoked checks that nothing which the meter holds has been revoked.
func (r *fixture) checkNoneRevoked(d device) {
	for _, c := range d.Meter.Certificates() {
		if record := must(r.pki.Find(r.Context(), ca.Selector{Certificate: c}))[0]; record.Status == ca.Revoked {
			r.Errorf("the meter's %v certificate is revoked", record.Profile)
		}
	}
}

// A flakyCA fails one call, before or after it has taken effect.
type flakyCA struct {
	*ca.PKI
	steps int
}

func (f *flakyCA) fail(call func() (*ca.Issued, error)) (*ca.Issued, error) {
	var issued *ca.Issued
	var err error
	if f.steps != 0 {
		issued, err = call()
	}
	if f.steps -= 2; f.steps == -2 || f.steps == -1 {
		return nil, errors.New("the CA is unavailable")
	}
	return issued, err
}

func (f *flakyCA) Issue(ctx context.Context, request ca.Request) (*ca.Issued, error) {
	return f.fail(func() (*ca.Issued, error) { return f.PKI.Issue(ctx, request) })
}

func (f *flakyCA) Confirm(ctx context.Context, c *cert.Certificate) (*ca.Issued, error) {
	return f.fail(func() (*ca.Issued, error) { return f.PKI.Confirm(ctx, c) })
}

func TestLostConnectionToTheCA(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.GOST)
	for steps := range 8 {
		d, station := r.meter(wrapper, nil), must(NewStation(t.Context(), &flakyCA{r.pki, steps}, Options{}))
		_, err := station.Personalise(t.Context(), d.Config)
		testenv.WantError(t, err, "certificate: the CA is unavailable")
		must(station.Personalise(t.Context(), d.Config))
		r.checkPersonalised(d, 2)
	}
}

// A racingCA lets another run certify the title just before the first confirmation.
type racingCA struct {
	*ca.PKI
	rival ca.Request
}

func (r racingCA) Confirm(ctx context.Context, c *cert.Certificate) (*ca.Issued, error) {
	must(r.Issue(ctx, r.rival))
	return r.PKI.Confirm(ctx, c)
}

func TestTwoRunsForOneTitle(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	rival := catest.Request(t, catest.Key(t, keys.P256), r.meters, "meter-datasign")
	rival.Pending = true
	_, err := must(NewStation(t.Context(), racingCA{r.pki, rival}, Options{})).Personalise(t.Context(), d.Config)
	wantRefusal(t, err, "another run", "confirm the datasign certificate", "superseded")
	must(r.personalise(d.Config, Options{Replace: true}))
	r.checkPersonalised(d, 2)
}

func TestLostAgreementSaysSo(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	o := RekeyOptions{File: r.keyFile(d), Key: dlms.GUEK, Agree: true}
	for messages := 0; !t.Failed(); messages++ {
		line := r.startProxy(d, messages, ignoreMessage)
		_, err := Rekey(t.Context(), line.Config, o)
		line.close()
		if testenv.WantError(t, err, "connection was closed"); strings.Contains(hint.Of(err), "a guek that nobody knows") {
			return
		}
	}
}

func (r *fixture) keyFile(d device) string {
	path := filepath.Join(r.TempDir(), "meter.yaml")
	r.ok((&dlms.KeyFile{Secrets: d.Secrets}).Save(path))
	return path
}

// TestRekeyInterruptedAfterEachMessage replaces a key of one meter again and again.
func TestRekeyInterruptedAfterEachMessage(t *testing.T) {
	for _, c := range []struct {
		suite keys.Suite
		key   dlms.KeyID
		agree bool
	}{
		{keys.P256, dlms.GUEK, false}, {keys.P384, dlms.GAK, false}, {keys.P256, dlms.KEK, false}, {keys.GOST, dlms.KEK, false},
		{keys.GOST, dlms.GBEK, false}, {keys.GOST, dlms.GUEK, true}, {keys.P256, dlms.KEK, true},
	} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			t.Parallel()
			r, ctx := newFixture(t, c.suite), t.Context()
			d := r.meter(wrapper, nil)
			must(r.personalise(d.Config, Options{}))
			o := RekeyOptions{File: r.keyFile(d), Key: c.key, Agree: c.agree}
			for messages, interrupted := 0, true; interrupted; messages++ {
				line := r.startProxy(d, messages, ignoreMessage)
				_, err := Rekey(ctx, line.Config, o)
				line.close()
				if interrupted = line.interrupted; err != nil {
					_, err = Rekey(ctx, d.Config, o)
				}
				file := must(dlms.ReadKeyFile(o.File))
				if err != nil || file.Next.Key(c.key) != nil || bytes.Equal(file.Secrets.Key(c.key), d.Secrets.Key(c.key)) {
					t.Fatalf("interrupted after %d messages: the key is not replaced: %v", messages, err)
				}
				// This needs the guek, the gak and the kek.
				d.Secrets = file.Secrets
				client := must(dlms.Dial(ctx, d.Config))
				r.ok(client.TransferKey(ctx, dlms.GBEK, d.Secrets.GBEK, func([]byte) error { return nil }))
				r.ok(client.Close())
			}
		})
	}
}
