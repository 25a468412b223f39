package personalise

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/templates"
	"github.com/dlmsca/dlmsca/vault"
)

// A handover is a manufacturer, which is the embedded fixture, and an operator.
type handover struct {
	*fixture
	operator *fixture
	vault    *vault.Vault
	cross    []*cert.Certificate // the operator's Sub-CA, certified by the manufacturer's root
}

func (r *fixture) newVault() *vault.Vault {
	v := must(vault.Create(r.Context(), filepath.Join(r.TempDir(), "keys.vault"), vault.Protection{Secret: []byte("for the tests")}))
	r.Cleanup(func() { _ = v.Close() })
	return v
}

func newHandover(t *testing.T, suite keys.Suite) *handover {
	h := &handover{fixture: newFixture(t, suite)}
	h.vault = h.newVault()
	dir := filepath.Join(t.TempDir(), "pki")
	must(ca.Init(t.Context(), dir, ca.InitOptions{Name: "Utility", Suite: suite, Key: ca.KeyOptions{NoPassphrase: true}}))
	o := &fixture{T: t, pki: catest.Open(t, dir, ca.Options{}), client: h.client}
	o.chain = must(o.pki.Chain(t.Context(), ""))
	signing := catest.Key(t, suite)
	o.client.Title = catest.Title(2)
	o.client.Keys = []*keys.PrivateKey{signing}
	o.client.Certificates = []*cert.Certificate{catest.Issue(t, o.pki, catest.Request(t, signing, 2, "client-datasign")).Certificate}
	h.operator = o

	subKey := must(keys.DecodePrivateKey(testenv.ReadFile(t, filepath.Join(dir, "keys", "sub.pem")), nil))
	request := must(csr.Draft{Subject: o.chain[0].Subject()}.Sign(subKey))
	h.cross = []*cert.Certificate{catest.Issue(t, h.pki, ca.Request{CSR: request, CA: "root", Template: catest.Template(t, "sub-ca")}).Certificate}
	return h
}

// delivered returns a personalised meter, with the operator's way to it.
func (h *handover) delivered(o Options, change func(*simulator.Config)) device {
	d := h.meter(wrapper, change)
	o.ClientCertificates = h.client.Certificates
	must(h.personalise(d.Config, o))
	d.Title = h.operator.client.Title
	d.Keys = h.operator.client.Keys
	d.Config.Certificates = h.operator.client.Certificates
	return d
}

func (h *handover) task(o Options, cross []*cert.Certificate) *Task {
	o.Vault = h.vault
	o.ClientCertificates = h.operator.client.Certificates
	return must(must(NewStation(h.Context(), h.operator.pki, o)).TakeoverTask(h.Context(), TakeoverOptions{CrossCertificates: cross}))
}

// checkRekeyed checks that the vault has only new secrets for a meter, that the meter uses
// them all, and that it refuses the old ones. It returns the device with the new secrets.
func (r *fixture) checkRekeyed(v *vault.Vault, d device) device {
	r.Helper()
	ctx := r.Context()
	record := must(v.Meter(ctx, *d.MeterTitle))
	old := d.Config
	d.Secrets = record.Secrets()
	for _, k := range record.Keys {
		unused := k.Name == vault.GAK && d.Model.Suite == dlms.Suite9
		if len(k.Candidates) > 0 || !unused && bytes.Equal(k.Value, *secretIn(&old.Secrets, k.Name)) {
			r.Fatalf("the %s is unfinished, or is the old one", k.Name)
		}
	}
	// This needs the guek, the gak, the hls_secret and the kek.
	config := d.Config
	config.Model.Mechanism = mechanismUsing(vault.HLSSecret, config.Model)
	client, err := dlms.Dial(ctx, config)
	r.ok(err)
	r.ok(client.TransferKey(ctx, dlms.KEK, d.Secrets.KEK, alreadySaved))
	r.ok(client.Close())
	_, err = dlms.Dial(ctx, old)
	if !errors.Is(err, dlms.ErrRefused) {
		r.Fatalf("the old secrets were not refused: %v", err)
	}
	return d
}

// checkTakenOver checks a meter with its own certificates, one CA and one client of the operator.
func (h *handover) checkTakenOver(d device, own int) {
	h.Helper()
	h.operator.checkPersonalised(h.checkRekeyed(h.vault, d), own)
	held := d.Meter.Certificates()
	for _, c := range held {
		if !isSameCA(c, h.operator.chain[0]) && !isSignedBy(c, h.operator.chain[0]) {
			h.Fatalf("the meter still holds the certificate of %v from %v", c.Subject(), c.Issuer())
		}
	}
	if len(held) != own+2 {
		h.Fatalf("the meter holds %d certificates", len(held))
	}
}

func TestTakeover(t *testing.T) {
	t.Parallel()
	h := newHandover(t, keys.P384)
	ctx := t.Context()
	withTLS := Options{Templates: []*templates.Template{catest.Template(t, "meter-datasign"), catest.Template(t, "meter-keyagree"), catest.Template(t, "meter-tls")}}
	d := h.delivered(withTLS, nil)
	before := d.Meter.Certificates()

	_, err := h.task(Options{DryRun: true}, nil).Do(ctx, d.Config)
	wantRefusal(t, err, "--cross-cert", "Utility Root CA is not among the meter's trust anchors")
	_, err = h.task(Options{}, nil).Do(ctx, d.Config)
	wantRefusal(t, err, "--cross-cert", "import the Sub-CA")
	asManufacturer := h.client
	asManufacturer.Address = d.Config.Address
	_, err = h.task(Options{}, h.cross).Do(ctx, asManufacturer)
	wantRefusal(t, err, "--cert must be from", "the client's certificate is from CN=Test Sub-CA")
	_, err = must(NewStation(ctx, h.operator.pki, Options{Vault: h.vault})).TakeoverTask(ctx, TakeoverOptions{CrossCertificates: h.chain})
	wantRefusal(t, err, "ca request", "no cross-certificate was given")

	plan := strings.Join(must(h.task(Options{DryRun: true}, h.cross).Do(ctx, d.Config)).Planned, "; ")
	for _, step := range []string{"import CN=Utility Sub-CA", "new tls key pair", "agree a new kek", "transfer a new hls_secret", "of CN=Test Sub-CA"} {
		if !strings.Contains(plan, step) {
			t.Errorf("the plan lacks %q: %s", step, plan)
		}
	}
	if !slices.Equal(before, d.Meter.Certificates()) {
		t.Fatal("a refusal or a dry run has changed the meter")
	}

	// The vault is the manufacturer's own, so its rekeyed secrets must not count as replaced.
	asManufacturer.MeterTitle = d.MeterTitle
	must(must(RekeyTask(RekeyPlan{Vault: h.vault, Trust: Trust{Records: h.pki}})).Do(ctx, asManufacturer))
	d = h.checkRekeyed(h.vault, d)
	result := must(h.task(Options{}, h.cross).Do(ctx, d.Config))
	if h.checkTakenOver(d, 3); len(result.Removed) != 2 {
		t.Errorf("removed: %v", result.Removed)
	}

	// The cross-certificate stays and serves, even if it is not given again.
	if result := must(h.task(Options{}, nil).Do(ctx, d.Config)); result.Changed() {
		t.Errorf("a second run changed the meter: %+v", result)
	}
	must(h.task(Options{Replace: true}, nil).Do(ctx, d.Config))
	h.checkTakenOver(d, 3)
}

func TestTakeoverRefusesTheManufacturersKeysAsNewOnes(t *testing.T) {
	t.Parallel()
	h := newHandover(t, keys.P256)
	d := h.delivered(Options{}, nil)
	before := d.Meter.Certificates()
	takeOver := func(dryRun bool, given dlms.Secrets) error {
		station := must(NewStation(t.Context(), h.operator.pki, Options{Vault: h.vault, DryRun: dryRun}))
		task := must(station.TakeoverTask(t.Context(), TakeoverOptions{CrossCertificates: h.cross, NewKeys: given}))
		_, err := task.Do(t.Context(), d.Config)
		return err
	}
	for _, dryRun := range []bool{true, false} {
		wantRefusal(t, takeOver(dryRun, d.Secrets), "remove it from the --new-keys file", "the given kek is not new to this meter")
	}
	if !slices.Equal(before, d.Meter.Certificates()) {
		t.Fatal("a refusal has changed the meter")
	}

	own := dlms.Secrets{GAK: bytes.Repeat([]byte{7}, 16), GBEK: d.Secrets.GBEK}
	h.ok(takeOver(false, own))
	h.ok(takeOver(false, own)) // A rerun finds its own gak in the meter.
	wantRefusal(t, takeOver(false, dlms.Secrets{GUEK: d.Secrets.GUEK}), "remove it from the --new-keys file", "the given guek is not new to this meter")
}

func TestTakeoverUnderASecondAnchor(t *testing.T) {
	t.Parallel()
	h := newHandover(t, keys.P256)
	bothRoots := func(c *simulator.Config) { c.Anchors = []*cert.Certificate{h.chain[1], h.operator.chain[1]} }
	for _, cross := range [][]*cert.Certificate{nil, h.cross} {
		d := h.delivered(Options{}, bothRoots)
		must(h.task(Options{}, cross).Do(t.Context(), d.Config))
		h.checkTakenOver(d, 2)
		if !slices.ContainsFunc(d.Meter.Certificates(), func(c *cert.Certificate) bool { return bytes.Equal(c.Raw(), h.operator.chain[0].Raw()) }) {
			t.Error("the meter did not get the Sub-CA's own certificate")
		}
	}

	// The factory installed its Sub-CA as a trust anchor.
	d := h.delivered(Options{}, func(c *simulator.Config) { c.Anchors = h.chain })
	result := must(h.task(Options{}, h.cross).Do(t.Context(), d.Config))
	if len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], "refuses to remove the Sub-CA CN=Test Sub-CA") {
		t.Errorf("warnings: %q", result.Warnings)
	}
}

var cutStep = flag.Int("cut-step", 7, "interrupt a takeover after every `N`th message")

// TestTakeoverInterruptedAfterEachMessage cuts the line to a new meter after each message
// of a takeover, which includes the change of every secret. Each meter then gets a whole run.
// That is slow, so -cut-step selects the messages. DLMSCA_TEST_ALL selects all for P-256.
func TestTakeoverInterruptedAfterEachMessage(t *testing.T) {
	for _, suite := range []keys.Suite{keys.P256, keys.GOST} {
		t.Run(fmt.Sprint(suite), func(t *testing.T) {
			t.Parallel()
			h := newHandover(t, suite)
			task := h.task(Options{}, h.cross)
			total := 0
			line := h.startProxy(h.delivered(Options{}, nil), math.MaxInt, func(bool, []byte) { total++ })
			must(task.Do(t.Context(), line.Config))
			line.close()
			step := max(*cutStep, 1)
			if testenv.All() && suite == keys.P256 {
				step = 1
			}
			for messages := 0; messages < total; messages += step {
				d := h.delivered(Options{}, nil)
				line := h.startProxy(d, messages, ignoreMessage)
				_, err := task.Do(t.Context(), line.Config)
				line.close()
				if !line.interrupted {
					t.Fatalf("the line was not cut after %d of %d messages: %v", messages, total, err)
				}
				if _, err := task.Do(t.Context(), d.Config); err != nil {
					t.Fatalf("interrupted after %d messages: %v", messages, err)
				}
				h.checkTakenOver(d, 2)
				h.ok(d.Close())
			}
			t.Logf("%d messages", total)
		})
	}
}
