package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/keys"
)

func (a *app) inspectCommands() []*cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "inspect FILE...",
		Short: "Explain a certificate, request, key or CRL in DLMS terms",
		Long: `Explain every certificate, request, key and CRL in a file: its system title and
manufacturer, suite, profile and size. It takes DER, PEM, base64, hex and PKCS#7,
and needs no PKI. Of a private key it shows only the public half.

With --json, each is one object on a line. To judge a file, use lint or verify.`,
		Example: `  dlmsca inspect meter.pem
  dlmsca inspect meter.csr --json
  dlmsca inspect pki/crls/sub.crl --all`,
		Args: cli.Args(1, -1),
		RunE: func(_ *cobra.Command, args []string) error { return a.inspect(args, all) },
	}
	cmd.Flags().BoolVar(&all, "all", false, fmt.Sprintf("list all of a CRL's entries, as --json does, not only the first %d", inspectedEntries))
	a.JSONFlag(cmd)
	return []*cobra.Command{cmd}
}

// An inspection is a report that can be printed as text or as JSON.
type inspection interface{ print(cli.Table) }

func (a *app) inspect(paths []string, all bool) (status error) {
	printed := false
	for _, path := range paths {
		reports, err := decodeFile(a, path, input.BundleLimit, func(data []byte) ([]inspection, error) { return a.inspectFile(path, data, all) })
		for _, report := range reports {
			if a.JSON {
				if err := a.PrintJSON(report); err != nil {
					return err
				}
				continue
			}
			if printed {
				a.Printf("")
			}
			table := a.Table()
			if len(paths) > 1 {
				table.Field("File", input.Name(path))
			}
			report.print(table)
			table.Flush()
			printed = true
		}
		if err != nil {
			a.Report(err)
			status = cli.ErrReported
		}
	}
	return status
}

// inspectFile returns what it could read, and the first fault.
func (a *app) inspectFile(path string, data []byte, all bool) (reports []inspection, fault error) {
	objects, err := input.Decode(data)
	if err != nil {
		return nil, err
	}
	for i, object := range objects {
		head := inspectedObject{File: path, Bytes: len(object.DER)}
		report, err := a.inspectObject(head, object, data, all)
		switch {
		case err == nil:
			reports = append(reports, report)
		case fault == nil && len(objects) > 1:
			fault = fmt.Errorf("object %d of %d: %w", i+1, len(objects), err)
		case fault == nil:
			fault = err
		}
	}
	return reports, fault
}

func (a *app) inspectObject(head inspectedObject, object input.Object, file []byte, all bool) (inspection, error) {
	switch object.Kind {
	case input.Certificate:
		c, err := cert.Parse(object.DER)
		if err != nil {
			return nil, err
		}
		return inspectCertificate(head, c), nil
	case input.Request:
		r, err := csr.Parse(object.DER)
		if err != nil {
			return nil, err
		}
		return inspectRequest(head, r), nil
	case input.CRL:
		l, err := crl.Parse(object.DER)
		if err != nil {
			return nil, err
		}
		return inspectCRL(head, l, all || a.JSON), nil
	case input.PublicKey:
		key, err := keys.ParsePublicKey(object.DER)
		if err != nil {
			return nil, err
		}
		return inspectKey(head, key, nil), nil
	}
	if len(object.Headers) == 0 { // OpenSSL's old encryption keeps its settings there
		file = object.DER
	}
	encrypted := false
	key, err := keys.DecodePrivateKey(file, func() ([]byte, error) {
		encrypted = true
		return a.PassphraseOf(head.File, file)
	})
	if err != nil {
		return nil, err
	}
	return inspectKey(head, key.Public(), &encrypted), nil
}
