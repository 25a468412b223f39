package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/internal/osfile"
)

// multiValueFlags holds the flags of "verify" and "apdu" that take several values,
// so that a shell pattern can follow one: --crl crls/*.crl.
type multiValueFlags struct {
	anchors, untrusted, crls, policies []string

	owners []*[]string // for each argument so far, the values of the flag before it, or nil
	last   *[]string
}

func (l *multiValueFlags) add(cmd *cobra.Command, list *[]string, name, kind, usage string) {
	cli.ListFlag(cmd, list, name, kind, usage, func(value string) (string, error) {
		if value == "" {
			return "", errors.New("it is empty")
		}
		l.assignArgs(cmd.Flags().NArg())
		l.last = list
		return value, nil
	})
}

// assignArgs records that the arguments parsed since the last call follow the latest flag.
func (l *multiValueFlags) assignArgs(args int) {
	for len(l.owners) < args {
		l.owners = append(l.owners, l.last)
	}
}

// takeArgs gives each argument after CERT to the flag before it. CERT must then
// come first, or "--anchor root.pem a.pem b.pem" would trust a file that was
// meant to be checked.
func (l *multiValueFlags) takeArgs(cmd *cobra.Command, args []string) error {
	if len(args) < 2 {
		return cli.Args(1, 1)(cmd, args)
	}
	l.assignArgs(len(args))
	if l.owners[0] != nil || l.owners[1] == nil {
		return fmt.Errorf("unexpected argument %q: verify takes one CERT, which comes first if a flag has several values", args[1])
	}
	for i := 1; i < len(args); i++ {
		*l.owners[i] = append(*l.owners[i], args[i])
	}
	return nil
}

// readVerifyInputs returns the certificate to verify, and loads the files and
// policies of the flags into o.
func (a *app) readVerifyInputs(path string, lists *multiValueFlags, o *chain.Options) (*cert.Certificate, error) {
	for _, value := range lists.policies {
		for dotted := range strings.SplitSeq(value, ",") {
			policy, err := cert.ParseOID(strings.TrimSpace(dotted))
			if err != nil {
				return nil, cli.Usagef("--policy: %v", err)
			}
			o.Policies = append(o.Policies, policy)
		}
	}
	bundle, err := a.readCertificates(path)
	if err != nil {
		return nil, err
	}
	c, err := lowestCertificate(bundle)
	if err != nil {
		return nil, input.FileError(path, err)
	}
	o.Anchors, err = a.readCertificates(lists.anchors...)
	if err != nil {
		return nil, err
	}
	untrusted, err := decodeEach(a, lists.untrusted, cert.Decode)
	if err != nil {
		return nil, err
	}
	o.Intermediates = slices.Concat(bundle, untrusted)
	o.CRLs, err = decodeEach(a, lists.crls, crl.Decode)
	return c, err
}

// lowestCertificate returns the certificate to verify in a file that holds a
// chain: its only end entity, or else the only CA that issued none of the
// others.
func lowestCertificate(bundle []*cert.Certificate) (*cert.Certificate, error) {
	lowest := slices.DeleteFunc(slices.Clone(bundle), (*cert.Certificate).IsCA)
	if len(lowest) == 0 {
		issued := map[string]bool{}
		for _, c := range bundle {
			if !c.Issuer().Equal(c.Subject()) {
				issued[string(c.Issuer().Raw())] = true
			}
		}
		lowest = slices.DeleteFunc(slices.Clone(bundle), func(c *cert.Certificate) bool { return issued[string(c.Subject().Raw())] })
	}
	lowest = slices.CompactFunc(lowest, func(a, b *cert.Certificate) bool { return slices.Equal(a.Raw(), b.Raw()) })
	if len(lowest) != 1 {
		err := fmt.Errorf("it holds %d certificates, which are not one chain", len(bundle))
		return nil, hint.With(err, "verify takes one certificate at a time: save it to a file of its own")
	}
	return lowest[0], nil
}

// decodeEach returns the objects in files, and in the files of folders.
func decodeEach[T any](a *app, paths []string, decode func([]byte) ([]T, error)) (all []T, err error) {
	for _, path := range paths {
		files, err := fileOrFolder(path)
		if err != nil {
			return nil, input.FileError(path, err)
		}
		for _, file := range files {
			objects, err := decodeFile(a, file, input.BundleLimit, decode)
			if err != nil {
				return nil, err
			}
			all = append(all, objects...)
		}
	}
	return all, nil
}

// fileOrFolder returns a file itself, or the visible files directly in a
// folder. A folder without any is an error: an empty --crl would turn
// revocation checking off.
func fileOrFolder(path string) (files []string, err error) {
	if info, err := os.Stat(path); path == "-" || err != nil || !info.IsDir() {
		return []string{path}, nil // any error is reported when the file is read
	}
	entries, err := os.ReadDir(path)
	for _, e := range entries {
		file := filepath.Join(path, e.Name())
		if info, err := os.Stat(file); !osfile.IsClutter(e.Name()) && (err != nil || osfile.IsFile(info)) {
			files = append(files, file)
		}
	}
	if err == nil && len(files) == 0 {
		err = errors.New("the folder holds no files")
	}
	return files, err
}
