package main

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
)

const simulatedMeters = 1000

// A meterSetup is a meter's suite, link and PDU size.
type meterSetup struct {
	suite  keys.Suite
	scheme string
	pdu    uint16
}

func personaliseBenchmark(b *bench) error {
	b.table(fmt.Sprintf("Personalising %s simulated meters, each with its own keys, on loopback", number(simulatedMeters)),
		"Suite, link, PDU size", "Meters/s", "Round trips per meter")
	for _, setup := range []meterSetup{{keys.P256, "tcp", 1024}, {keys.P384, "tcp", 1024}, {keys.GOST, "tcp", 1024}, {keys.P256, "tcp", 128}, {keys.P256, "hdlc+tcp", 1024}} {
		var summary personalise.Summary
		rates, err := b.alternate(func() (float64, error) { return b.personaliseAll(setup, &summary) })
		if err != nil {
			return err
		}
		b.row(fmt.Sprintf("%v, %s, %d", setup.suite, setup.scheme, setup.pdu), number(rates[0]), fmt.Sprintf("%.1f", float64(summary.RoundTrips)/simulatedMeters))
	}
	return nil
}

// personaliseAll times the whole command on a new PKI and blank meters, which
// run in this process.
func (b *bench) personaliseAll(setup meterSetup, summary *personalise.Summary) (float64, error) {
	dir, err := b.newPKI(setup.suite)
	if err != nil {
		return 0, err
	}
	root, err := os.ReadFile(filepath.Join(dir, "pki", "certs", "root.pem"))
	if err != nil {
		return 0, err
	}
	config := simulator.Config{Model: dlms.NewModel(dlms.Suite(setup.suite))}
	config.Model.MaxPDU = setup.pdu
	if config.Anchors, err = cert.Decode(root); err != nil {
		return 0, err
	}
	key := func() []byte {
		k := make([]byte, config.Model.Suite.KeySize())
		_, _ = rand.Read(k) // it never fails
		return k
	}
	list := bytes.NewBufferString("meter,guek,gak,hls_secret\n")
	for n := range simulatedMeters {
		s := dlms.Secrets{GUEK: key(), GAK: key(), HLSSecret: key()}
		config.Title = systitle.Title{'M', 'M', 'M', 1, 0, 0, byte(n >> 8), byte(n)}
		config.Secrets = s
		meter, err := simulator.Start(setup.scheme+"://127.0.0.1:0", config)
		if err != nil {
			return 0, err
		}
		defer meter.Close()
		fmt.Fprintf(list, "%s,%X,%X,%X\n", meter.Address(), s.GUEK, s.GAK, s.HLSSecret)
	}
	if err := os.WriteFile(filepath.Join(dir, "meters.csv"), list.Bytes(), 0o600); err != nil {
		return 0, err
	}
	r, err := b.dlmsca(dir, "meter", "personalise", "--list", "meters.csv", "--client-title", "4D4D4D0000000001",
		"--counters", "counters", "--out", "certs", "--report", "report.csv", "--json")
	if err != nil {
		return 0, err
	}
	if err := json.Unmarshal(r.stdout, summary); err != nil {
		return 0, err
	}
	if summary.Personalised != simulatedMeters {
		return 0, fmt.Errorf("only %d meters were personalised", summary.Personalised)
	}
	return rate(simulatedMeters, r.wall), nil
}
