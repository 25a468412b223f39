package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"log"
	"math"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/sheet"
	"github.com/dlmsca/dlmsca/systitle"
)

const maxSimulated = 10_000

// A simulateRun is one run of the command.
type simulateRun struct {
	*app
	modelFlags
	listen, keyFile, list       string
	title                       *systitle.Title
	anchors, anchorKeys         []string
	attributeRules, methodRules []accessRule
	count                       int
	config                      simulator.Config
}

func (a *app) meterSimulateCommand() *cobra.Command {
	s := &simulateRun{app: a}
	cmd := &cobra.Command{
		Use:   "simulate --listen ADDRESS --title TITLE --keys FILE",
		Short: "Run a strict simulated meter, until Ctrl-C",
		Long: `Run a blank meter with a public client, a management client and the whole Security
setup object. Once it listens, it prints its system title and its address. The
reason for each refusal goes to standard error.

Port 0 picks a free port. On Linux, serial:pty creates a pseudo-terminal. With
--count, each meter gets the next system title and port, and all start with the
same keys.`,
		Example: `  dlmsca meter simulate --listen tcp://127.0.0.1:4059 --title 4D4D4D0000BC614E --keys meter.yaml
  dlmsca meter simulate --listen serial:pty --title 4D4D4D0000BC614E --keys meter.yaml --max-pdu 128 --state sim/
  dlmsca meter simulate --listen 'serial:pty?mode=e' --title 4D4D4D0000BC614E --keys meter.yaml
  dlmsca meter simulate --listen hdlc+tcp://127.0.0.1:0 --title 4D4D4D0000000100 --keys meter.yaml --count 50 --list meters.csv`,
		Args: cli.Args(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return s.run(cmd.Context()) },
	}
	flags := cmd.Flags()
	cli.Flag(cmd, &s.listen, "listen", "ADDRESS", "tcp://HOST:PORT, udp://HOST:PORT, hdlc+tcp://HOST:PORT, serial:DEVICE?baud=N or serial:DEVICE?mode=e",
		func(text string) (string, error) { return text, dlms.CheckAddress(text) })
	titleFlag(cmd, &s.title, "title", "the meter's system title")
	flags.StringVar(&s.keyFile, "keys", "", "the YAML `FILE` with the meter's symmetric keys; \"dlmsca meter newkeys\" creates one")
	flags.StringArrayVar(&s.anchors, "anchor", nil, "a `FILE` of trust anchors (default: certs/root.pem in the PKI's folder, and its successors)")
	flags.IntVar(&s.count, "count", 1, "run `N` meters")
	flags.StringVar(&s.config.State, "state", "", "keep keys, certificates and counters in this `FOLDER`, unencrypted, across restarts")
	flags.StringVar(&s.list, "list", "", "once all meters listen, write a CSV `FILE` for \"meter personalise --list\"")
	cli.ListFlag(cmd, &s.config.Faults, "fault", "NAME", "simulate a defect:  wrong-title, wrong-curve, wrong-export, false-refusal or repeats-counter", simulator.ParseFault)
	cli.Complete(cmd, "fault", "wrong-title", "wrong-curve", "wrong-export", "false-refusal", "repeats-counter")
	s.addSecurityFlags(cmd)
	groupFlags(cmd, s.addModelFlags(cmd))
	flags.Lookup("timeout").Hidden = true // only a client uses it
	a.JSONFlag(cmd)
	cli.Require(cmd, "listen", "title", "keys")
	return cmd
}

func (s *simulateRun) readFiles() error {
	file, err := s.readKeyFile(s.keyFile)
	if err != nil {
		return err
	}
	s.config.Secrets = file.Secrets
	s.config.Model, err = s.model(s.app, suiteOfSecrets(file.Secrets))
	if err != nil {
		return err
	}
	if err := s.readSecurityFlags(); err != nil {
		return err
	}
	if len(s.anchors)+len(s.anchorKeys) == 0 {
		s.anchors = rootFiles(s.Dir)
	}
	s.config.Anchors, err = s.readCertificates(s.anchors...)
	return err
}

// rootFiles returns the PKI's first root, and those that rollovers have created.
func rootFiles(dir string) (paths []string) {
	for name := "root.pem"; ; name = fmt.Sprintf("root-%d.pem", len(paths)+1) {
		path := filepath.Join(dir, "certs", name)
		if _, err := os.Stat(path); err != nil {
			return paths
		}
		paths = append(paths, path)
	}
}

// nthAddress returns where the nth meter listens.
func (s *simulateRun) nthAddress(n int) string {
	u, err := url.Parse(s.listen)
	if n == 0 || err != nil || u.Host == "" || u.Port() == "0" {
		return s.listen
	}
	port, err := strconv.Atoi(u.Port())
	if err != nil {
		port = 4059
	}
	u.Host = net.JoinHostPort(u.Hostname(), strconv.Itoa(port+n))
	return u.String()
}

func (s *simulateRun) run(ctx context.Context) error {
	first := binary.BigEndian.Uint64(s.title[:])
	if s.count < 1 || s.count > maxSimulated || first > math.MaxUint64-uint64(s.count-1) {
		return cli.Usagef("--count must be from 1 to %d, and the last system title at most FFFFFFFFFFFFFFFF", maxSimulated)
	}
	if err := s.readFiles(); err != nil {
		return err
	}
	s.config.Log = lineWriter{log.New(s.Stderr, "", 0)}
	meters := make([]simulatedMeter, s.count)
	for n := range meters {
		binary.BigEndian.PutUint64(s.config.Title[:], first+uint64(n))
		meter, err := simulator.Start(s.nthAddress(n), s.config)
		if err != nil {
			return err
		}
		defer meter.Close()
		meters[n] = simulatedMeter{s.config.Title, meter.Address()}
	}
	if err := s.announce(meters); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// A lineWriter lets many goroutines write whole lines.
type lineWriter struct{ *log.Logger }

func (w lineWriter) Write(line []byte) (int, error) { return len(line), w.Output(0, string(line)) }

type simulatedMeter struct {
	Title   systitle.Title `json:"title"`
	Address string         `json:"meter"`
}

func (s *simulateRun) announce(meters []simulatedMeter) error {
	for _, m := range meters {
		if !s.JSON {
			s.Printf("meter %v of suite %v listens at %s", m.Title, s.config.Model.Suite, m.Address)
			continue
		}
		if err := s.PrintJSON(m); err != nil {
			return err
		}
	}
	if s.list == "" {
		return nil
	}
	keys, err := filepath.Abs(s.keyFile)
	if err != nil {
		return err
	}
	var list bytes.Buffer
	table := sheet.NewReport(&list, "meter", "title", "keys")
	for _, m := range meters {
		if err := table.Write(m.Address, m.Title.String(), keys); err != nil {
			return fmt.Errorf("%s: %w", s.list, err)
		}
	}
	if err := table.Flush(); err != nil {
		return err
	}
	return s.writeResult(s.list, list.Bytes())
}
