package simulator

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// overlay answers unprotected requests, which it names as "C0 CLASS/OBIS/INDEX",
// with the hex of a Data value or of one result byte after "!". The simulator
// answers all else. It returns the number of AARQs that have named a mechanism.
func (r *fixture) overlay(answers map[string]string) *atomic.Int32 {
	attempts := new(atomic.Int32)
	r.meddle(func(request, reply []byte) []byte {
		if aarq, err := apdu.ParseAARQ(request); err == nil && aarq.Mechanism != 0 {
			attempts.Add(1)
		}
		if answer, ok := answers["RLRQ"]; ok && request[0] == apdu.TagRLRQ {
			return must(hex.DecodeString(answer))
		}
		m, err := apdu.ParseRequest(request)
		answer, ok := answers[fmt.Sprintf("%X %d/%v/%d", byte(m.Service), m.Ref.Class, dlms.ObjectName(m.Ref.Name), m.Ref.Index)]
		if err != nil || !ok {
			return reply
		}
		m.Data = nil
		if result, isResult := strings.CutPrefix(answer, "!"); isResult {
			m.Result = apdu.Result(must(hex.DecodeString(result))[0])
		} else {
			m.Data = must(hex.DecodeString(strings.ReplaceAll(answer, " ", "")))
		}
		return m.MarshalResponse()
	})
	return attempts
}

// objectList encodes entries of the form "CLASS VERSION NAME", all in hex.
func objectList(entries ...string) string {
	list := fmt.Sprintf("01%02X", len(entries))
	for _, entry := range entries {
		f := strings.Fields(entry)
		list += "0204 1200" + f[0] + " 11" + f[1] + " 0906" + f[2] + " 0202 0100 0100"
	}
	return list
}

const (
	getObjectList = "C0 15/0.0.40.0.0.255/2"
	// guruxRLRE is what Gurux's C, Java and .NET servers send, apart from the conformance block.
	guruxRLRE = "6311800100BE0F040E0800065F1F040000001804000007"
)

// severalClients is a meter with an LLS, a GMAC and an ECDSA client. The mechanism
// names have both forms that the standard allows.
func severalClients() map[string]string {
	return map[string]string{
		getObjectList: objectList("0F 02 0000280002FF", "0F 02 0000280003FF", "0F 02 0000280004FF",
			"40 01 00002B0001FF", "40 01 00002B0003FF", "01 00 00002B0101FF", "01 00 00002B0103FF"),
		"C0 15/0.0.40.0.2.255/3": "0202 0F20 120001",
		"C0 15/0.0.40.0.2.255/6": "0907 60857405080201",
		"C0 15/0.0.40.0.2.255/9": "0906 00002B0001FF",
		"C0 15/0.0.40.0.3.255/3": "0202 0F30 120001",
		"C0 15/0.0.40.0.3.255/6": "0907 60857405080205",
		"C0 15/0.0.40.0.3.255/9": "0906 00002B0003FF",
		"C0 15/0.0.40.0.4.255/3": "0202 0F02 120001",
		"C0 15/0.0.40.0.4.255/6": "0207 1102 1110 1202F4 1105 1108 1102 1107",
		"C0 1/0.0.43.1.1.255/2":  "06 00000500",
	}
}

const client48 = "client_address: 48\nsecurity_setup: 0.0.43.0.3.255\ncounter_object: 0.0.43.1.3.255\n"

func (r *fixture) probe(keep ...string) *dlms.ProbeResult {
	r.Helper()
	found, err := dlms.Probe(r.Context(), r.client, keep...)
	r.ok(err)
	return found
}

func wantText(t *testing.T, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%q is missing from:\n%s", part, got)
		}
	}
}

func TestProbeFindsTheClient(t *testing.T) {
	r := newFixture(t, dlms.Suite0, client48).start()
	answers := severalClients()
	answers["C0 64/0.0.43.0.3.255/3"] = "1600"
	attempts := r.overlay(answers)
	r.client.Model = dlms.NewModel(dlms.Suite1)

	found := r.probe()
	const want = "suite: 0\nmechanism: gmac\nprotection: authenticated,encrypted\n" + client48 + "signing_address: 2\n"
	if got := string(found.Model.YAML()); got != want || !found.Authenticated || *found.Title != meterTitle || attempts.Load() != 1 {
		t.Errorf("after %d attempts, the result is %+v with the model\n%s", attempts.Load(), found, got)
	}
	wantText(t, fmt.Sprint(found.Notes), "uses suite 0, which has no certificates")
	r.ok(r.client.Model.Load(found.Model.YAML()))
	r.exercise()
}

func TestProbeKeepsTheCallersSettings(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	r.overlay(severalClients())
	r.client.Secrets = dlms.Secrets{}
	r.client.Model.SecuritySetup = dlms.ObjectName{0, 0, 43, 0, 9, 255}
	found := r.probe("client_address")
	wantText(t, string(found.Model.YAML()), "client_address: 1\n", "security_setup: 0.0.43.0.9.255\n")
	wantText(t, fmt.Sprint(found.Notes), "no association has confirmed")
}

func TestProbeSearchesWithoutAnObjectList(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "protection: none\nsecurity_setup: 0.0.43.0.2.255\ncounter_object: 0.0.43.1.5.255").start()
	r.overlay(map[string]string{getObjectList: "!03", "C0 15/0.0.40.0.0.255/9": "!03"})
	r.client.Model = dlms.NewModel(dlms.Suite1)
	r.client.Model.Protection = 0
	wantText(t, string(r.probe().Model.YAML()), "security_setup: 0.0.43.0.2.255\n", "counter_object: 0.0.43.1.5.255\n")
}

func TestProbeCallsASecuritySetupAGuessOnlyIfItStaysOne(t *testing.T) {
	for reference, isGuess := range map[string]bool{"0906 00002B0003FF": false, "!03": true} {
		r := newFixture(t, dlms.Suite1, "protection: none\nsecurity_setup: 0.0.43.0.3.255").start()
		r.overlay(map[string]string{
			getObjectList:            objectList("40 01 00002B0001FF", "40 01 00002B0003FF"),
			"C0 15/0.0.40.0.0.255/9": reference,
		})
		r.client.Model = dlms.NewModel(dlms.Suite1)
		r.client.Model.Protection = 0
		if notes := fmt.Sprint(r.probe().Notes); strings.Contains(notes, "is a guess") != isGuess {
			t.Errorf("with the reference %s, the notes are %s", reference, notes)
		}
	}
}

func TestProbeReportsTwoSystemTitles(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "protection: none").start()
	r.overlay(map[string]string{"C0 64/0.0.43.0.0.255/5": "0908 4142434445464748"})
	wantText(t, fmt.Sprint(r.probe().Notes), "has the system title 4142434445464748. It cannot be personalised")
}

func TestProbeNeverRetries(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	r.exercise()
	attempts := r.overlay(map[string]string{"C0 1/0.0.43.1.0.255/2": "!03"})
	r.client.Counters = dlms.OpenCounters(t.TempDir())
	_, err := dlms.Probe(t.Context(), r.client)
	testenv.WantError(t, err, "invocation-counter-error")
	r.probe() // the expected counter was recorded

	r.client.Secrets.GAK = bytes.Repeat([]byte{7}, 16)
	found, err := dlms.Probe(t.Context(), r.client)
	testenv.WantError(t, err, "associate as client 1 with suite 0 and mechanism gmac", "deciphering-error")
	if attempts.Load() != 3 || found.Authenticated || len(found.DeviceName) == 0 {
		t.Errorf("three probes made %d attempts, and the last found %+v", attempts.Load(), found)
	}
}

func TestProbeUsesNoWeakMechanismUnasked(t *testing.T) {
	for number, name := range map[string]string{"01": "lls", "02": "aes-ecb", "03": "md5", "04": "sha1"} {
		r := newFixture(t, dlms.Suite0, client48+"mechanism: "+name).start()
		answers := severalClients()
		answers["C0 15/0.0.40.0.2.255/3"] = "!03"
		answers["C0 15/0.0.40.0.3.255/6"] = "0907 608574050802" + number
		attempts := r.overlay(answers)
		r.client.Model = dlms.NewModel(dlms.Suite0)
		_, err := dlms.Probe(t.Context(), r.client)
		testenv.WantError(t, err, "no authentication was tried", "offers only "+name+" (client 48)")
		if attempts.Load() != 0 {
			t.Errorf("%s was tried unasked", name)
		}
		r.ok(r.client.Model.Set("mechanism", name))
		wantText(t, string(r.probe().Model.YAML()), "mechanism: "+name, "client_address: 48")
	}
}

func TestProbeRefusesTheMetersOwnTitle(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "").start()
	attempts := r.overlay(map[string]string{
		getObjectList:            objectList("40 01 00002B0000FF"),
		"C0 64/0.0.43.0.0.255/5": "0908" + clientTitle.String(),
	})
	_, err := dlms.Probe(t.Context(), r.client)
	testenv.WantError(t, err, "is the meter's own")
	if attempts.Load() != 0 {
		t.Error("the probe ciphered under the meter's title")
	}
}

func TestProbeFindsRepeatedCounter(t *testing.T) {
	r := newFixture(t, dlms.Suite1, "")
	r.config.Faults = []Fault{RepeatsCounter}
	r.client.Model = r.start().probe().Model
	r.exercise()
	if strict := newFixture(t, dlms.Suite1, "").start().probe().Model; strict.ReusesCounters || strict.NoSubCA || strict.Dialect != "" {
		t.Errorf("the model of a strict meter is\n%s", strict.YAML())
	}
}

func TestProbeRecognisesGurux(t *testing.T) {
	for export, isC := range map[string]bool{"!00": true, "!09": false} {
		r := newFixture(t, dlms.Suite1, "protection: none").start()
		r.overlay(map[string]string{"RLRQ": guruxRLRE, "C3 64/0.0.43.0.0.255/7": export})
		if m := r.probe().Model; m.NoSubCA != isC || m.Dialect != dlms.DialectGurux || m.ReusesCounters == isC {
			t.Errorf("with the export result %s, the model is\n%s", export, m.YAML())
		}
	}
}

func TestProbeSurvivesBadObjectLists(t *testing.T) {
	for _, list := range []string{"00", "0101 00", "0101 0204 00 00 00 00", "01FF", strings.Repeat("0101", 40) + "00"} {
		r := newFixture(t, dlms.Suite0, "").start()
		r.overlay(map[string]string{getObjectList: list})
		wantText(t, fmt.Sprint(r.probe().Notes), "object list")
	}
}

func TestProbeWithDedicatedKey(t *testing.T) {
	r := newFixture(t, dlms.Suite0, "dedicated_key: true").start()
	wantText(t, string(r.probe().Model.YAML()), "dedicated_key: true\n")
}
