package personalise

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/vault"
)

func (r *fixture) rekey(config dlms.Config, plan RekeyPlan) (*Result, error) {
	plan.Trust = Trust{Records: r.pki}
	return must(RekeyTask(plan)).Do(r.Context(), config)
}

func (r *fixture) wantKeys(result *Result, want string) {
	r.Helper()
	var got []string
	for _, k := range result.Keys {
		got = append(got, fmt.Sprint(k.Name, " ", k.Outcome))
	}
	if strings.Join(got, ", ") != want {
		r.Errorf("got %q, want %q", strings.Join(got, ", "), want)
	}
}

func TestRekeyAll(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	v := r.newVault()
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	const all = "kek agreed, guek transferred, gak transferred, gbek transferred, hls_secret transferred"

	unsigned := d.Config
	unsigned.Keys = nil
	_, err := r.rekey(unsigned, RekeyPlan{Vault: v})
	if testenv.WantError(t, err, "the kek cannot be agreed"); !strings.Contains(cli.Hint(err), "--transfer-kek") {
		t.Errorf("the hint is %q", cli.Hint(err))
	}
	untitled := d.Config
	untitled.MeterTitle = nil
	_, err = r.rekey(untitled, RekeyPlan{Vault: v})
	testenv.WantError(t, err, "system title is needed")
	if plan := must(r.rekey(d.Config, RekeyPlan{Vault: v, DryRun: true})).Planned; len(plan) != 5 {
		t.Errorf("the plan is %q", plan)
	}
	_, err = v.Meter(t.Context(), *d.MeterTitle)
	testenv.WantError(t, err, "has no keys")

	// A guek that was sent under the line's kek does not count as replaced.
	r.wantKeys(must(r.rekey(d.Config, RekeyPlan{Vault: v, Names: []vault.Name{vault.GUEK}})), "guek transferred")
	r.wantKeys(must(r.rekey(d.Config, RekeyPlan{Vault: v, Lot: "L1"})), all)
	r.checkRekeyed(v, d)
	r.wantKeys(must(r.rekey(d.Config, RekeyPlan{Vault: v})), "kek kept, guek kept, gak kept, gbek kept, hls_secret kept")
	rotation := RekeyPlan{Vault: v, Before: time.Now()}
	r.wantKeys(must(r.rekey(d.Config, rotation)), all)
	if must(r.rekey(d.Config, rotation)).Changed() {
		t.Error("a second run replaced keys again")
	}

	fleet := RekeyPlan{Vault: v, Names: []vault.Name{vault.GBEK}, NewKeys: dlms.Secrets{GBEK: bytes.Repeat([]byte{7}, 16)}}
	r.wantKeys(must(r.rekey(d.Config, fleet)), "gbek transferred")
	r.wantKeys(must(r.rekey(d.Config, fleet)), "gbek kept")
	if m := must(v.Meter(t.Context(), *d.MeterTitle)); m.Lot != "L1" || !bytes.Equal(m.Secrets().GBEK, fleet.NewKeys.GBEK) {
		t.Errorf("the lot is %q, or the gbek is not the fleet's", m.Lot)
	}
	fleet.NewKeys.GBEK = make([]byte, 32)
	_, err = r.rekey(d.Config, fleet)
	testenv.WantError(t, err, "the new gbek has 32 bytes")

	// Another meter with this system title still has the line's keys.
	twin := r.meter(wrapper, func(c *simulator.Config) { c.Title = *d.MeterTitle })
	twin.Counters = dlms.OpenCounters(t.TempDir())
	_, err = r.personalise(twin.Config, Options{Vault: v, Replace: true})
	wantRefusal(t, err, "two meters may have this system title", "holds another guek")
}

// A secret that this client does not authenticate with cannot be tested, so it is not touched.
func TestUnusedSecretIsNotReplaced(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	r.client.Secrets.Password = []byte("12345678")
	d := r.meter(wrapper, func(c *simulator.Config) { c.Model.Mechanism = new(dlms.HLSGMAC) })
	path := r.keyFile(d)
	result := must(r.rekey(d.Config, RekeyPlan{File: path, TransferKEK: true}))
	r.wantKeys(result, "kek transferred, guek transferred, gak transferred, gbek transferred, hls_secret skipped, password skipped")
	if len(result.Warnings) != 3 || !strings.Contains(result.Warnings[0], "sent under the old one") {
		t.Errorf("warnings: %q", result.Warnings)
	}
	_, err := r.rekey(d.Config, RekeyPlan{File: path, Names: []vault.Name{vault.HLSSecret}})
	wantRefusal(t, err, "--mechanism", "replace the hls_secret: client address 1 does not authenticate with it")
}

// The model has no ciphering, but the meter accepts it.
func TestNewSecretIsEncrypted(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	r.client.Model.Protection = 0
	d := r.meter(wrapper, nil)
	var traffic []byte
	line := r.startProxy(d, math.MaxInt, func(_ bool, message []byte) { traffic = append(traffic, message...) })
	path := r.keyFile(d)
	r.wantKeys(must(r.rekey(line.Config, RekeyPlan{File: path, Names: []vault.Name{vault.HLSSecret}})), "hls_secret transferred")
	line.close()
	if bytes.Contains(traffic, must(dlms.ReadKeyFile(path)).Secrets.HLSSecret) {
		t.Error("the new hls_secret was sent in clear")
	}
}

func TestSecretChangeInterruptedAfterEachMessage(t *testing.T) {
	for name, mechanism := range map[vault.Name]dlms.Mechanism{vault.Password: dlms.LLS, vault.HLSSecret: dlms.HLSAESECB} {
		t.Run(string(name), func(t *testing.T) {
			t.Parallel()
			r := newFixture(t, keys.P256)
			r.client.Model.Mechanism = &mechanism
			r.client.Secrets.Password = []byte("12345678")
			d := r.meter(wrapper, nil)
			plan := RekeyPlan{File: r.keyFile(d), Names: []vault.Name{name}}
			for messages, interrupted := 0, true; interrupted; messages++ {
				line := r.startProxy(d, messages, ignoreMessage)
				_, err := r.rekey(line.Config, plan)
				line.close()
				interrupted = line.interrupted
				if err != nil {
					must(r.rekey(d.Config, plan))
				}
				_, err = dlms.Dial(t.Context(), d.Config)
				testenv.WantError(t, err, "associate")
				old := *secretIn(&d.Secrets, name)
				d.Secrets = must(dlms.ReadKeyFile(plan.File)).Secrets
				r.ok(must(dlms.Dial(t.Context(), d.Config)).Close())
				if size := len(*secretIn(&d.Secrets, name)); size != len(old) {
					t.Fatalf("the new secret has %d bytes, and the old one had %d", size, len(old))
				}
			}
		})
	}
}

// After a lost reply, the meter works but nobody knows its kek. The vault must show that.
func TestLostKEKAgreementIsUnfinished(t *testing.T) {
	t.Parallel()
	const keyAgreement = 3
	r := newFixture(t, keys.P256)
	r.client.Model.Protection = 0
	v := r.newVault()
	plan := RekeyPlan{Vault: v, Names: []vault.Name{vault.KEK}, Agree: true}
	var messages, untilAgreement int
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	line := r.startProxy(d, math.MaxInt, func(fromMeter bool, message []byte) {
		messages++
		if !fromMeter && isSetupMethod(message, keyAgreement) {
			untilAgreement = messages
		}
	})
	must(r.rekey(line.Config, plan))
	line.close()

	plan.Before = time.Now()
	line = r.startProxy(d, untilAgreement, ignoreMessage)
	_, err := r.rekey(line.Config, plan)
	line.close()
	testenv.WantError(t, err, "agree the kek")
	if unfinished := must(v.Meter(t.Context(), *d.MeterTitle)).Unfinished(); !slices.Equal(unfinished, plan.Names) {
		t.Fatalf("unfinished: %v", unfinished)
	}
	_, err = r.rekey(d.Config, RekeyPlan{Vault: v, Names: []vault.Name{vault.GUEK}})
	wantRefusal(t, err, "rekey kek --agree", "transfer the guek")
	must(r.rekey(d.Config, RekeyPlan{Vault: v}))
	r.checkRekeyed(v, d)
}

func TestRefusedChangeIsNotLeftUnfinished(t *testing.T) {
	t.Parallel()
	r := newFixture(t, keys.P256)
	v := r.newVault()
	d := r.meter(wrapper, nil)
	must(r.personalise(d.Config, Options{}))
	d.Secrets.KEK = make([]byte, 16)
	d.Secrets.GBEK = nil
	_, err := r.rekey(d.Config, RekeyPlan{Vault: v, Names: []vault.Name{vault.GUEK}})
	wantRefusal(t, err, "wrong kek", "transfer the guek")
	if guek := must(v.Meter(t.Context(), *d.MeterTitle)).Key(vault.GUEK); len(guek.Candidates) > 0 || guek.Origin != vault.Initial {
		t.Errorf("the guek is %s, with %d candidates", guek.Origin, len(guek.Candidates))
	}

	// An agreement does not need the old kek. A gbek that may be shared is not passed over in silence.
	result := must(r.rekey(d.Config, RekeyPlan{Vault: v}))
	r.wantKeys(result, "kek agreed, guek transferred, gak transferred, hls_secret transferred, gbek skipped")
	if len(result.Warnings) != 1 || !strings.Contains(result.Warnings[0], "the gbek was not replaced") {
		t.Errorf("warnings: %q", result.Warnings)
	}
}
