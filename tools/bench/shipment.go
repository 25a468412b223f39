package main

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/keys"
)

func shipmentBenchmark(b *bench) error {
	b.table("A shipment of P-256 meters, each with five keys and two certificates",
		"Command", "Meters", "File, MB", "Seconds", "CPU ms per meter", "Peak memory, MB")
	for _, meters := range []int{b.shipped / 10, b.shipped} {
		if err := b.shipLot(meters); err != nil {
			return err
		}
	}
	return nil
}

const (
	vaultFlags    = " --vault-passphrase-file passphrase.txt --vault "
	exportCommand = "shipment export --lot bench --key shipping.key --cert shipping.pem --to customer.pem --out lot.xml" + vaultFlags + "factory.vault"
	importCommand = "shipment import lot.xml --dir operator --signer shipping.pem --anchor pki/certs/root.pem --key customer.key" + vaultFlags + "operator.vault"
)

// shipLot times the two commands. The import goes to an empty vault and a new PKI.
func (b *bench) shipLot(meters int) error {
	dir, err := b.newLot(meters)
	if err != nil {
		return err
	}
	var last run
	for _, line := range []string{exportCommand, importCommand} {
		args := strings.Fields(line)
		var peak int
		last, peak, err = b.runWithPeak(dir, args)
		if err != nil {
			return err
		}
		info, err := os.Stat(filepath.Join(dir, "lot.xml"))
		if err != nil {
			return err
		}
		b.row(args[1], number(meters), number(float64(info.Size())/1e6), fmt.Sprintf("%.1f", last.wall.Seconds()),
			fmt.Sprintf("%.2f", 1000*last.cpu.Seconds()/float64(meters)), number(float64(peak)/1e6))
	}
	for _, want := range []string{fmt.Sprintf(": %d meters added", meters), fmt.Sprintf("certificates recorded: %d,", 2*meters)} {
		if !bytes.Contains(last.stdout, []byte(want)) {
			return fmt.Errorf("the import is incomplete: %s", last.stdout)
		}
	}
	return os.RemoveAll(dir)
}

// newLot returns a folder with both companies' PKIs and vaults, and a lot in the manufacturer's.
func (b *bench) newLot(meters int) (string, error) {
	dir, err := b.newPKI(keys.P256)
	if err != nil {
		return "", err
	}
	for _, profile := range []string{"datasign", "keyagree"} {
		requests, err := b.newRequests(keys.P256, 0, meters)
		if err != nil {
			return "", err
		}
		if err := appendBundle(filepath.Join(dir, profile+".csr"), requests); err != nil {
			return "", err
		}
	}
	for name, content := range map[string][]byte{"keys.csv": keyTable(meters), "passphrase.txt": []byte(rand.Text())} {
		if err := os.WriteFile(filepath.Join(dir, name), content, 0o600); err != nil {
			return "", err
		}
	}
	for _, line := range []string{
		"batch datasign.csr --template meter-datasign --lot bench --out datasign.pem",
		"batch keyagree.csr --template meter-keyagree --lot bench --out keyagree.pem",
		"vault init" + vaultFlags + "factory.vault",
		"vault import keys.csv --lot bench" + vaultFlags + "factory.vault",
		"keygen --out shipping.key --no-passphrase",
		"csr --key shipping.key --title 4D4D4E0000000001 --out shipping.csr",
		"issue shipping.csr --template client-datasign --out shipping.pem",
		"init --dir operator --name Operator --no-passphrase",
		"vault init" + vaultFlags + "operator.vault",
		"keygen --out customer.key --no-passphrase",
		"csr --key customer.key --title 4350570000000001 --out customer.csr",
		"issue customer.csr --dir operator --template client-keyagree --out customer.pem",
	} {
		if _, err := b.dlmsca(dir, strings.Fields(line)...); err != nil {
			return "", err
		}
	}
	return dir, nil
}

func keyTable(meters int) []byte {
	table := []byte("title,guek,gak,gbek,kek,hls_secret\n")
	key := make([]byte, 16)
	for i := range meters {
		table = fmt.Append(table, title(i))
		for range 5 {
			_, _ = rand.Read(key) // it never fails
			table = fmt.Appendf(table, ",%X", key)
		}
		table = append(table, '\n')
	}
	return table
}

var peakResident = regexp.MustCompile(`VmHWM:\s*(\d+) kB`)

// runWithPeak also returns the command's peak resident memory in bytes, mapped files
// included, or 0 outside Linux. The figure of getrusage would include this process's memory.
func (b *bench) runWithPeak(dir string, args []string) (r run, peak int, err error) {
	program, err := b.program("dlmsca")
	if err != nil {
		return r, 0, err
	}
	var stdout, stderr bytes.Buffer
	cmd := b.command(dir, program, args...)
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	start := time.Now()
	if err := cmd.Start(); err != nil {
		return r, 0, err
	}
	status := fmt.Sprintf("/proc/%d/status", cmd.Process.Pid)
	done := make(chan error)
	go func() { done <- cmd.Wait() }()
	for {
		select {
		case <-time.After(10 * time.Millisecond):
			text, _ := os.ReadFile(status)
			if match := peakResident.FindSubmatch(text); match != nil {
				kB, _ := strconv.Atoi(string(match[1]))
				peak = kB << 10
			}
		case err := <-done:
			if err != nil {
				return r, 0, fmt.Errorf("%.200s: %w\n%.1000s", cmd, err, stderr.Bytes())
			}
			cpu := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
			return run{wall: time.Since(start), cpu: cpu, stdout: stdout.Bytes()}, peak, nil
		}
	}
}
