package gbcs

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/test/gbcstest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

var (
	supplierID = systitle.Title{0x90, 0xB3, 0xD5, 0x1F, 0x30, 1, 0, 0}
	deviceID   = systitle.Title{0, 0xDB, 0x12, 0x34, 0x56, 0x78, 0x90, 0xA0}
	otherID    = systitle.Title{0x90, 0xB3, 0xD5, 0x1F, 0x30, 3, 0, 0}

	supplierSigning   = Cell{Role: Supplier, Usage: cert.DigitalSignature}
	supplierAgreement = Cell{Role: Supplier, Usage: cert.KeyAgreement}
	newSigningKey     = NewKey{Usage: cert.DigitalSignature}
)

func supplierOptions(t testing.TB) Options {
	o := Options{Device: deviceID, Counters: t.TempDir()}
	o.Key, o.Certificate = gbcstest.NewKey(t, supplierID, cert.DigitalSignature)
	return o
}

// replacement returns a valid command that gives the supplier's signing cell to holder.
func replacement(t testing.TB, ca *gbcstest.CA, holder systitle.Title) ReplaceAnchors {
	_, certificate := ca.NewKey(t, holder, cert.DigitalSignature)
	return ReplaceAnchors{Sender: supplierSigning, Anchors: []Anchor{{supplierSigning, certificate}}, Path: []*cert.Certificate{ca.Certificate}}
}

func TestOriginatorCounters(t *testing.T) {
	o := supplierOptions(t)
	builds := func(c Command, given, want uint64) {
		t.Helper()
		o.Counter = given
		apdu, counter, err := Build(c, o)
		if err != nil {
			t.Fatal(err)
		}
		m, err := Read(apdu, dlms.OpenOptions{Certificates: []*cert.Certificate{o.Certificate}})
		if err != nil || counter != want || m.Header.Counter != want {
			t.Fatalf("%v: the counter is %d and the header's %d, not %d", err, counter, m.Header.Counter, want)
		}
	}
	refuses := func(given uint64, kind error, reason string) {
		t.Helper()
		o.Counter = given
		apdu, _, err := Build(newSigningKey, o)
		testenv.WantError(t, err, reason)
		if apdu != nil || !errors.Is(err, kind) {
			t.Fatalf("%X, %v", apdu, err)
		}
	}
	refuses(0, dlms.ErrMissing, "no originator counter")
	builds(newSigningKey, 1000, 1000)
	builds(newSigningKey, 0, 1001)
	refuses(1001, dlms.ErrPolicy, "1001 is too low")

	// A floor raises the record only if it is the sender's own.
	ca := gbcstest.NewCA(t)
	handover := replacement(t, ca, otherID)
	handover.Floors = []Floor{{Role: Supplier, Counter: 9000}}
	builds(handover, 0, 1002)
	own := replacement(t, ca, supplierID)
	own.Floors = []Floor{{Role: Supplier, Counter: 5000}}
	builds(own, 0, 1003)
	builds(newSigningKey, 0, 5001)

	refuses(3<<32, dlms.ErrPolicy, "reserved for top-ups")
	builds(newSigningKey, 1<<32-1, 1<<32-1)
	builds(newSigningKey, 0, 1<<32+1)
	builds(newSigningKey, math.MaxUint64, math.MaxUint64)
	refuses(0, dlms.ErrPolicy, "has used its last originator counter")

	o.Device[0]++ // it shares the file with the first device
	refuses(0, dlms.ErrMissing, "no originator counter")
	builds(newSigningKey, 1, 1)
}

func TestConcurrentCommandsGetDifferentCounters(t *testing.T) {
	o := supplierOptions(t)
	o.Counter = 1
	if _, _, err := Build(newSigningKey, o); err != nil {
		t.Fatal(err)
	}
	o.Counter = 0
	counters := make([]uint64, 8)
	var group sync.WaitGroup
	for i := range counters {
		group.Go(func() { _, counters[i], _ = Build(newSigningKey, o) })
	}
	group.Wait()
	slices.Sort(counters)
	if !slices.Equal(counters, []uint64{2, 3, 4, 5, 6, 7, 8, 9}) {
		t.Error(counters)
	}
}

func TestNoCommandUntilItsCounterIsSaved(t *testing.T) {
	o := supplierOptions(t)
	o.Counter = 7
	for _, failing := range []durable.Op{durable.OpWrite, durable.OpSync, durable.OpRename, durable.OpSyncDir} {
		errDisk := errors.New("the disk failed")
		if err := os.MkdirAll(filepath.Join(o.Counters, "gbcs"), 0o700); err != nil {
			t.Fatal(err)
		}
		restore := durable.SetFault(func(op durable.Op, path string) error {
			if op == failing && strings.HasPrefix(path, o.Counters) {
				return errDisk
			}
			return nil
		})
		apdu, _, err := Build(newSigningKey, o)
		restore()
		if apdu != nil || !errors.Is(err, errDisk) {
			t.Errorf("%s: %X, %v", failing, apdu, err)
		}
	}
}

// Every version must continue from this record. Never change it.
func TestCountersOfFormat1(t *testing.T) {
	const record = "dlmsca originator counters 1\n00DB1234567890A0 1000\ncheck 918C30E6\n"
	o := supplierOptions(t)
	path := filepath.Join(o.Counters, "gbcs", "90B3D51F30010000-A0")
	write := func(content string) {
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(content), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	write(record)
	_, counter, err := Build(newSigningKey, o)
	if err != nil || counter != 1001 {
		t.Errorf("%d, %v", counter, err)
	}
	write(strings.Replace(record, "1000", "100", 1))
	_, _, err = Build(newSigningKey, o)
	testenv.WantError(t, err, path, "damaged")
}

func TestBuildRefusals(t *testing.T) {
	ca := gbcstest.NewCA(t)
	certificate := func(holder systitle.Title, usage cert.KeyUsage) *cert.Certificate {
		_, c := ca.NewKey(t, holder, usage)
		return c
	}
	replace := func(change func(*ReplaceAnchors)) Command {
		c := replacement(t, ca, supplierID)
		change(&c)
		return c
	}
	with := func(cell Cell, c *cert.Certificate) Command {
		return replace(func(r *ReplaceAnchors) { r.Anchors = append(r.Anchors, Anchor{cell, c}) })
	}
	withFloors := func(floors ...Floor) Command { return replace(func(r *ReplaceAnchors) { r.Floors = floors }) }
	signing := certificate(supplierID, cert.DigitalSignature)
	agreement := certificate(supplierID, cert.KeyAgreement)
	valid := supplierOptions(t)
	valid.Counter = 1
	refuses := func(c Command, o Options, reason string) {
		t.Helper()
		_, _, err := Build(c, o)
		testenv.WantError(t, err, reason)
	}
	for reason, c := range map[string]Command{
		"either digitalSignature or keyAgreement": NewKey{Usage: cert.DigitalSignature | cert.KeyAgreement},
		"a certificate is missing":                StoreCert{},
		"is a CA":                                 StoreCert{ca.Certificate},
		"not for the device":                      StoreCert{signing},
		"hardwareModuleName":                      StoreCert{certificate(deviceID, cert.DigitalSignature)},
		"no role was given":                       ListAnchors{Sender: supplierSigning},
		"the role root is given twice":            ListAnchors{Sender: supplierSigning, Roles: []Role{Root, Root}},
		"only the extended command":               ListAnchors{Sender: supplierSigning, Roles: []Role{LoadController}},
		"cannot authorise a command":              ListAnchors{Sender: supplierAgreement, Roles: []Role{Root}},
		"this command needs keyAgreement":         ListAnchors{Sender: brokerMAC, Roles: []Role{Root}},

		"no new certificate was given":        replace(func(r *ReplaceAnchors) { r.Anchors = nil }),
		"the issuing CA is missing":           replace(func(r *ReplaceAnchors) { r.Path = nil }),
		"signature":                           replace(func(r *ReplaceAnchors) { r.Path[0] = gbcstest.NewCA(t).Certificate }),
		"the role root has no cell":           replace(func(r *ReplaceAnchors) { r.Sender.Role = Root }),
		"lets the role network-operator":      replace(func(r *ReplaceAnchors) { r.Sender.Role = NetworkOperator }),
		"cells of [supplier load-controller]": with(Cell{Role: LoadController, Usage: cert.KeyAgreement}, agreement),
		"no cell for an organisation's key":   with(Cell{Role: Root, Usage: cert.DigitalSignature}, signing),
		"its key usage is digitalSignature":   with(supplierAgreement, signing),
		"the cell is given twice":             with(supplierSigning, signing),
		"another cell of this role":           with(supplierAgreement, certificate(otherID, cert.KeyAgreement)),
		"only the supplier has a top-up cell": with(Cell{Role: Supplier, Usage: cert.DigitalSignature, TopUp: true}, signing),
		"has a floor, but no new certificate": withFloors(Floor{Role: Broker}),
		"has two floors":                      withFloors(Floor{Role: Supplier}, Floor{Role: Supplier}),
		"leaves it no originator counter":     withFloors(Floor{Role: Supplier, Counter: math.MaxUint64}),
	} {
		refuses(c, valid, reason)
	}
	brokerKey, _ := ca.NewKey(t, otherID, cert.KeyAgreement)
	for reason, change := range map[string]func(*Options){
		"does not belong to the sender's certificate":  func(o *Options) { o.Certificate = signing },
		"cannot be the device":                         func(o *Options) { o.Device = supplierID },
		"needs the device's key-agreement certificate": func(o *Options) { o.BrokerKey = brokerKey },
		"needs the broker's key-agreement key":         func(o *Options) { o.DeviceCertificate = agreement },
		"a folder that records originator counters":    func(o *Options) { o.Counters = "" },
		"not the keyAgreement certificate of 90B3D51F30010000": func(o *Options) {
			o.BrokerKey = brokerKey
			o.DeviceCertificate = agreement
		},
	} {
		o := valid
		change(&o)
		refuses(newSigningKey, o, reason)
	}
	// No refusal has used the counter.
	if _, _, err := Build(replacement(t, ca, supplierID), valid); err != nil {
		t.Error(err)
	}
}
