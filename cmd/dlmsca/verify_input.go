package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/walk"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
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

// takePaths returns the arguments that come before the flags, and gives each
// later one to the flag before it. Several paths must come first, or
// "--anchor root.pem a.pem b.pem" would trust a file that was meant to be checked.
func (l *multiValueFlags) takePaths(cmd *cobra.Command, args []string) (paths []string, err error) {
	if len(args) < 2 || cmd.ArgsLenAtDash() == 0 {
		return args, cli.Args(1, -1)(cmd, args)
	}
	l.assignArgs(len(args))
	if l.owners[0] != nil {
		return nil, fmt.Errorf("it is unclear whether %q is to be checked or belongs to a flag: put the certificates to check first", args[0])
	}
	for i, arg := range args {
		if owner := l.owners[i]; owner != nil {
			*owner = append(*owner, arg)
		} else {
			paths = append(paths, arg)
		}
	}
	return paths, nil
}

// takeArgs is takePaths for a command with one argument.
func (l *multiValueFlags) takeArgs(cmd *cobra.Command, args []string) error {
	paths, err := l.takePaths(cmd, args)
	if err != nil {
		return err
	}
	return cli.Args(1, 1)(cmd, paths)
}

// readVerifyOptions loads the files and policies of the flags into f.options.
func (a *app) readVerifyOptions(f *verifyFlags) (err error) {
	lists := &f.lists
	o := &f.options.Chain
	if o.Time.IsZero() {
		o.Time = time.Now()
	}
	for _, value := range lists.policies {
		for dotted := range strings.SplitSeq(value, ",") {
			policy, err := cert.ParseOID(strings.TrimSpace(dotted))
			if err != nil {
				return cli.Usagef("--policy: %v", err)
			}
			o.Policies = append(o.Policies, policy)
		}
	}
	f.options.Spec, err = a.readSpec(f.spec)
	if err != nil {
		return err
	}
	for _, path := range lists.anchors {
		anchors, err := a.readAnchors(path, len(lists.crls) > 0)
		if err != nil {
			return err
		}
		a.warnIfMisplaced("--anchor", path, anchors)
		o.Anchors = append(o.Anchors, anchors...)
	}
	for _, path := range lists.untrusted {
		untrusted, err := decodeEach(a, []string{path}, cert.Decode)
		if err != nil {
			return err
		}
		a.warnIfMisplaced("--untrusted", path, untrusted)
		o.Intermediates = append(o.Intermediates, untrusted...)
	}
	o.CRLs, err = decodeEach(a, lists.crls, crl.Decode)
	return err
}

// warnIfMisplaced warns about a flag's value that holds only meters and clients. It
// was probably meant to be checked, as b.pem in "verify a.pem --untrusted sub.pem b.pem".
func (a *app) warnIfMisplaced(flag, path string, certificates []*cert.Certificate) {
	for _, c := range certificates {
		if _, err := c.Title(); err != nil || c.IsCA() {
			return
		}
	}
	a.Notef("warning: %s holds no CA, and was taken as a value of %s: to check it, put it before the flags", input.Name(path), flag)
}

// readAnchors reads a file or a folder. Everything in a folder is trusted, so it
// looks for signs that the wrong folder was given.
func (a *app) readAnchors(path string, withCRLs bool) ([]*cert.Certificate, error) {
	anchors, err := decodeEach(a, []string{path}, cert.Decode)
	if err != nil || !walk.IsFolder(path) {
		return anchors, err
	}
	for _, c := range anchors {
		if !c.IsCA() {
			err := fmt.Errorf("--anchor %s: the folder holds a certificate that is not a CA's (serial %.64s)", path, c.Serial())
			return nil, hint.With(err, "put the certificates to check before --anchor, and keep only trusted CAs in its folder")
		}
		isIssuer := func(other *cert.Certificate) bool { return other.Subject().Equal(c.Issuer()) }
		if withCRLs && !isIssuer(c) && slices.ContainsFunc(anchors, isIssuer) {
			a.Notef(`warning: "%v" is in the folder of --anchor, so it is trusted even if its issuer has revoked it: give it with --untrusted`, c.Subject())
		}
	}
	return anchors, nil
}

// decodeEach returns the objects in files, and in the files of folders.
func decodeEach[T any](a *app, paths []string, decode func([]byte) ([]T, error)) (all []T, err error) {
	for _, path := range paths {
		files, err := walk.Files(path)
		if err != nil {
			return nil, err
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
