package personalise

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/test/catest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/templates"
)

func TestEverySuiteLinkAndPDUSize(t *testing.T) {
	for _, suite := range []keys.Suite{keys.P256, keys.P384, keys.GOST} {
		for _, listen := range []string{wrapper, "hdlc+" + wrapper, "serial:pty"} {
			t.Run(fmt.Sprint(suite, " ", listen), func(t *testing.T) {
				if listen == "serial:pty" && runtime.GOOS != "linux" {
					t.Skip("pseudo-terminals are made only on Linux")
				}
				t.Parallel()
				r := newFixture(t, suite)
				o := Options{Templates: []*templates.Template{
					catest.Template(t, "meter-datasign"), catest.Template(t, "meter-keyagree"), catest.Template(t, "meter-tls"),
				}}
				for _, size := range []uint16{128, 147, 256, 512, 1024} {
					d := r.meter(listen, func(c *simulator.Config) { c.Model.MaxPDU = size })
					must(r.personalise(d.Config, o))
					r.checkPersonalised(d, 3)
				}
			})
		}
	}
}

func wantRefusal(t *testing.T, err error, fix string, parts ...string) {
	t.Helper()
	if testenv.WantError(t, err, parts...); !isRefusal(err) || !strings.Contains(cli.Hint(err), fix) {
		t.Errorf("%v: refusal %t, hint %q", err, isRefusal(err), cli.Hint(err))
	}

}

func TestUnsuitableTemplates(t *testing.T) {
	t.Parallel()
	for name, want := range map[string]string{
		"client-keyagree": "is for clients, and lasts only 3 years", "sub-ca": "has the profile sub-ca", "meter-datasign": "two templates",
	} {
		_, err := NewStation(t.Context(), nil, Options{Templates: []*templates.Template{catest.Template(t, "meter-datasign"), catest.Template(t, name)}})
		testenv.WantError(t, err, want)
	}
}

func TestFinishedMeter(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	o := Options{Folder: filepath.Join(t.TempDir(), "new"), ClientCertificates: slices.Concat(r.client.Certificates, r.chain)}
	first := must(r.personalise(d.Config, o))
	if len(first.Imported) != 2 || !first.Changed() {
		t.Errorf("imported %q", first.Imported)
	}
	held := d.Meter.Certificates()
	r.ok(os.RemoveAll(o.Folder))

	again := must(r.personalise(d.Config, o))
	r.checkPersonalised(d, 2)
	if again.Changed() || !slices.Equal(d.Meter.Certificates(), held) || len(r.records(d)) != 2 {
		t.Errorf("a second run, or the check, changed something: %+v", again)
	}
	for i, name := range []string{"4D4D4D0000000065-datasign.pem", "4D4D4D0000000065-keyagree.pem"} {
		if !bytes.Equal(testenv.ReadFile(t, filepath.Join(o.Folder, name)), held[1+i].PEM()) {
			t.Errorf("%s is not the meter's", name)
		}
	}

	o.Replace = true
	for i, c := range must(r.personalise(d.Config, o)).Certificates {
		if c.Existing || !slices.Equal(c.Replaced, []cert.Serial{first.Certificates[i].Serial}) {
			t.Errorf("%v replaces %v", c.Profile, c.Replaced)
		}
	}
	r.checkPersonalised(d, 2)
}

func TestBlankMeterWithATitleInUse(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	fielded := r.meter(wrapper, nil)
	must(r.personalise(fielded.Config, Options{}))
	twin := r.meter(wrapper, func(c *simulator.Config) { c.Title, c.Secrets.GUEK = *fielded.MeterTitle, c.Secrets.GBEK })
	_, err := r.personalise(twin.Config, Options{})
	wantRefusal(t, err, "two meters may have this system title", "issue the datasign certificate", fielded.MeterTitle.String())
	r.checkPersonalised(fielded, 2)
}

func TestInvalidCertificates(t *testing.T) {
	t.Parallel()
	r, ctx := newFixture(t, keys.P256), t.Context()
	other := newFixture(t, keys.P256)
	d := r.meter(wrapper, func(c *simulator.Config) { c.Anchors = []*cert.Certificate{r.chain[1], other.chain[1]} })
	_, err := Check(ctx, d.Config, Trust{Records: r.pki})
	wantRefusal(t, err, "meter personalise", "validate the datasign certificate: the meter has none")

	must(other.personalise(d.Config, Options{}))
	_, err = r.personalise(d.Config, Options{})
	wantRefusal(t, err, "--replace", "check the meter's datasign certificate")
	_, err = Check(ctx, d.Config, Trust{Anchors: r.chain[1:]})
	wantRefusal(t, err, "", "validate the datasign certificate")
	_, err = Check(ctx, d.Config, Trust{})
	testenv.WantError(t, err, "no trust anchor")
	_, err = Check(ctx, d.Config, Trust{Anchors: other.chain[1:]}) // the meter lacks the client's Sub-CA
	wantRefusal(t, err, "client's certificate must be valid", "prove the signing key", "certificate is not recognised")

	must(r.personalise(d.Config, Options{Replace: true}))
	must(Check(ctx, d.Config, Trust{}))
	must(r.pki.Revoke(ctx, []ca.Selector{{Title: d.MeterTitle}}, ca.RevokeOptions{Reason: cert.KeyCompromise}))
	_, err = Check(ctx, d.Config, Trust{Records: r.pki})
	wantRefusal(t, err, "--replace", "is revoked (keyCompromise)")
	lists := []*crl.List{must(r.pki.SignCRL(ctx, ca.CRLOptions{})).List, must(r.pki.SignCRL(ctx, ca.CRLOptions{CA: "root"})).List}
	_, err = Check(ctx, d.Config, Trust{Anchors: r.chain[1:], CRLs: lists})
	wantRefusal(t, err, "", "validate the datasign certificate", "revoked")
	_, err = r.personalise(d.Config, Options{})
	wantRefusal(t, err, "--replace", "revoked")
	must(r.personalise(d.Config, Options{Replace: true}))
	r.checkPersonalised(d, 2)
}

// TestCheckFindsAWrongPrivateKey swaps a key in the meter's memory.
func TestCheckFindsAWrongPrivateKey(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	for slot, step := range []string{"prove the signing key", "prove the key-agreement key"} {
		var config simulator.Config
		d := r.meter(wrapper, func(c *simulator.Config) { c.State = t.TempDir(); config = *c })
		must(r.personalise(d.Config, Options{}))
		r.ok(d.Close())
		path := filepath.Join(config.State, d.MeterTitle.String()+".json")
		var state map[string]any
		r.ok(json.Unmarshal(testenv.ReadFile(t, path), &state))
		state["active_keys"].([]any)[slot] = must(catest.Key(t, keys.P256).Marshal())
		r.ok(os.WriteFile(path, must(json.Marshal(state)), 0o600))
		_, err := Check(t.Context(), r.meter(wrapper, func(c *simulator.Config) { *c = config }).Config, Trust{Records: r.pki})
		wantRefusal(t, err, "", step)
	}
}

func TestFaultyMeters(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P384)
	for _, c := range []struct {
		fault   simulator.Fault
		want    string
		pending int
	}{
		{simulator.WrongTitle, "fetch the datasign CSR: the CSR is for CN=4D4D4D000000009A, but the meter's system title is 4D4D4D0000000065", 0},
		{simulator.WrongCurve, "fetch the datasign CSR: the meter generated a P-256 key", 0},
		{simulator.WrongExport, "import the datasign certificate: the meter's certificates are not as expected", 1},
	} {
		d := r.meter(wrapper, func(config *simulator.Config) { config.Faults = []simulator.Fault{c.fault} })
		_, err := r.personalise(d.Config, Options{})
		wantRefusal(t, err, "take this meter off the line", c.want)
		if _, err := r.personalise(d.Config, Options{}); !isRefusal(err) {
			t.Errorf("%s, second run: %v", c.fault, err)
		}
		if records := r.records(d); len(records) != c.pending || c.pending > 0 && records[0].Status != ca.Pending {
			t.Errorf("%s left %+v", c.fault, records)
		}
	}
	d := r.meter(wrapper, func(c *simulator.Config) { c.Faults = []simulator.Fault{simulator.FalseRefusal} })
	must(r.personalise(d.Config, Options{}))
	r.checkPersonalised(d, 2)
}

func TestTrustAnchors(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, func(c *simulator.Config) { c.Anchors = r.chain[:1] })
	if result := must(r.personalise(d.Config, Options{})); len(result.Imported) != 0 {
		t.Errorf("imported %q into a meter whose anchor it is", result.Imported)
	}
	r.checkPersonalised(d, 2)
	d = r.meter(wrapper, func(c *simulator.Config) { c.Anchors = newFixture(t, keys.P256).chain[1:] })
	_, err := r.personalise(d.Config, Options{})
	if wantRefusal(t, err, "trust anchors", "import the Sub-CA"); len(r.records(d)) != 0 {
		t.Error("a certificate was issued")
	}
}

func TestRekeySendsNoKeyThatIsNotSaved(t *testing.T) {
	r := newFixture(t, keys.P256)
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	path := r.keyFile(d)
	restore := durable.SetFault(func(_ durable.Op, target string) error {
		if strings.HasPrefix(target, filepath.Dir(path)) {
			return errors.New("the disk is full")
		}
		return nil
	})
	for _, agree := range []bool{false, true} {
		_, err := Rekey(t.Context(), d.Config, RekeyOptions{File: path, Key: dlms.GUEK, Agree: agree})
		testenv.WantError(t, err, "the disk is full")
		r.checkPersonalised(d, 2) // under the old keys
	}
	restore()

	must(Rekey(t.Context(), d.Config, RekeyOptions{File: path, Key: dlms.GUEK, Agree: true}))
	d.Secrets = must(dlms.ReadKeyFile(path)).Secrets
	r.checkPersonalised(d, 2)
	d.Secrets.KEK = d.Secrets.GBEK
	_, err := Rekey(t.Context(), d.Config, RekeyOptions{File: r.keyFile(d), Key: dlms.GAK})
	wantRefusal(t, err, "wrong kek", "transfer the gak")
	d.Secrets.KEK = nil
	_, err = Rekey(t.Context(), d.Config, RekeyOptions{File: r.keyFile(d), Key: dlms.GAK})
	testenv.WantError(t, err, "meter.yaml has no kek")
}
