package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/verify"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
)

type verifyFlags struct {
	reportFlags
	lists   multiValueFlags
	options profiles.VerifyOptions
}

func (a *app) verifyCommands() []*cobra.Command {
	var f verifyFlags
	var paths []string
	lists := &f.lists
	options := &f.options
	cmd := &cobra.Command{
		Use:   "verify PATH... --anchor FILE...",
		Short: "Validate certificates' paths, revocation and profiles",
		Long: `Verify looks for a path from each certificate to a trust anchor, validates it as
RFC 5280 requires, and applies the DLMS rules to every certificate on it. It
needs no PKI and never uses the network.

A PATH is a file, a bundle, a folder or "-". The CAs in a file count as
--untrusted for the other certificates in that file. For one certificate, verify
prints its path. For more, it prints a report like that of lint, which also shows
a repeated key or serial, and a system title with two keys.

If --crl is given, every certificate below the anchor needs a current CRL.
Otherwise, revocation is not checked.

--anchor, --untrusted, --crl and --policy can be repeated. When the PATHs come
first, each can also be followed by several values.

Exit status: 0 all valid; 1 one or more not valid; 2 wrong usage or an unreadable
file. The other files are still checked.`,
		Example: `  dlmsca verify meter.pem --anchor pki/certs/root.pem --untrusted pki/certs/sub.pem
  dlmsca verify meter.pem --anchor pki/certs/root.pem --untrusted pki/certs --crl pki/crls
  dlmsca verify chain.pem --anchor root.pem --profile datasign --title 4D4D4D0000BC614E
  dlmsca verify delivery/ --anchor roots/ --spec acme-spec.yaml --out verify.xml
  dlmsca verify foreign.der --anchor roots.pem --rfc5280 --at 2030-01-31 --json`,
		Args: func(cmd *cobra.Command, args []string) (err error) {
			paths, err = lists.takePaths(cmd, args)
			return err
		},
		RunE: func(cmd *cobra.Command, _ []string) error { return a.verify(cmd.Context(), &f, paths) },
	}
	lists.add(cmd, &lists.anchors, "anchor", "FILE", "trusted CAs, in a file or a folder: roots, or Sub-CAs")
	lists.add(cmd, &lists.untrusted, "untrusted", "FILE", "certificates to build the path from, in a file or a folder")
	lists.add(cmd, &lists.crls, "crl", "FILE", "CRLs, in a file or a folder")
	lists.add(cmd, &lists.policies, "policy", "OID", "an acceptable certificate policy (default any)")
	cli.Require(cmd, "anchor")
	cli.Flag(cmd, &options.Chain.Time, "at", "TIME", "when the path must be valid, as RFC 3339 or a date (default now)", cli.ParseTime)
	cli.Flag(cmd, &options.Profile, "profile", "PROFILE", "the profile that each certificate must have, such as datasign, keyagree or tls", profiles.Parse)
	cli.Complete(cmd, "profile", namesOf(profiles.All(), profiles.Profile.String)...)
	titleFlag(cmd, &options.Title, "title", "the system title that each certificate must be for")
	flags := cmd.Flags()
	flags.BoolVar(&options.OnlyRFC5280, "rfc5280", false, "apply only RFC 5280, without the DLMS rules")
	flags.BoolVar(&options.Chain.ExplicitPolicy, "explicit-policy", false, "the path must be valid for an acceptable policy")
	flags.BoolVar(&options.Chain.InhibitMapping, "inhibit-mapping", false, "do not follow policy mappings")
	flags.BoolVar(&options.Chain.InhibitAnyPolicy, "inhibit-any", false, "anyPolicy in a certificate matches no policy")
	f.add(a, cmd)
	return []*cobra.Command{cmd}
}

func (a *app) verify(ctx context.Context, f *verifyFlags, paths []string) error {
	if err := f.chooseFormat(a); err != nil {
		return err
	}
	if err := f.checkOut(); err != nil {
		return err
	}
	if f.spec != "" && f.options.OnlyRFC5280 {
		return cli.Usagef("--spec narrows the DLMS rules, and --rfc5280 leaves them out: give only one")
	}
	if err := a.readVerifyOptions(f); err != nil {
		return err
	}
	path := paths[0]
	wantsReport := f.format == report.JUnit || f.format == report.SARIF || f.failOn != 0 || f.failuresOnly
	if wantsReport || len(paths) > 1 || !mayBeOneChain(path) {
		return a.verifySet(ctx, f, paths, a.ReadFile)
	}
	data, err := a.ReadFile(path, input.BundleLimit)
	if err != nil {
		return err
	}
	if len(data) > oneChainLimit || verify.IsSet(path, data) {
		alreadyRead := func(string, int64) ([]byte, error) { return data, nil } // a pipe cannot be read again
		return a.verifySet(ctx, f, paths, alreadyRead)
	}
	bundle, err := cert.Decode(data)
	if err != nil {
		return input.FileError(path, err)
	}
	return a.verifyChain(f, path, bundle)
}

// oneChainLimit is the size above which a file is taken to be a set.
const oneChainLimit = 4 << 20

func mayBeOneChain(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err != nil || !info.IsDir() && info.Size() <= oneChainLimit
}

// verifyChain validates the lowest certificate of a chain, and prints its path.
func (a *app) verifyChain(f *verifyFlags, path string, bundle []*cert.Certificate) error {
	options := f.options
	options.Chain.Intermediates = slices.Concat(bundle, options.Chain.Intermediates)
	verifier, err := profiles.NewVerifier(options)
	if err != nil {
		return err
	}
	verdict, refusal := verifier.Verify(verify.Lowest(bundle), profiles.Origin{File: path})
	if verdict == nil {
		return refusal
	}
	if err := a.writeVerification(f, path, report.NewVerification(verdict, refusal, options)); err != nil {
		return err
	}
	if refusal != nil {
		refusal = fmt.Errorf("%s: %s: %w", input.Name(path), verdict.Reason, refusal)
		if fix := f.hint(verdict.Reason); fix != "" {
			refusal = hint.With(refusal, "%s", fix)
		}
		return cli.Refusal(refusal)
	}
	a.warnOfUnlisted(options.Spec, map[profiles.Profile]bool{verdict.Path[0].Profile: true})
	if len(options.Chain.Policies) > 0 && len(verdict.Policies) == 0 {
		a.Warn("the path is valid for none of the policies of --policy: add --explicit-policy to refuse it")
	}
	return nil
}

func (a *app) writeVerification(f *verifyFlags, path string, result report.Verification) error {
	var out bytes.Buffer
	if f.format == report.JSON {
		encoder := json.NewEncoder(&out)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(result); err != nil {
			return err
		}
	} else {
		result.WriteText(&out, input.Name(path))
	}
	if err := a.writeResult(f.out, out.Bytes()); err != nil {
		return err
	}
	if !toStdout(f.out) {
		result.WriteText(a.Stderr, input.Name(path))
	}
	return nil
}

// hint returns the next step after a refusal, or "".
func (f *verifyFlags) hint(reason chain.Reason) string {
	if reason == profiles.BrokenRule && f.spec != "" {
		return "to accept a known fault, add a waiver to " + input.Name(f.spec)
	}
	return verifyHints[reason]
}

// verifyHints has the next step for the reasons that have one.
var verifyHints = map[chain.Reason]string{
	chain.UnknownIssuer:   "give the issuer's certificate with --untrusted, or with --anchor if you trust it",
	chain.UntrustedRoot:   "if you trust that root, give it with --anchor; after a rollover, give the link certificates with --untrusted",
	chain.Loop:            "add a certificate that connects one of these CAs to an anchor, with --untrusted",
	chain.BadSignature:    "get a fresh copy of the certificate, and check that the CA is not another one with the same name",
	chain.TooLong:         "give a CA nearer to the certificate with --anchor",
	chain.LimitExceeded:   "give only the certificates and CRLs that this path needs",
	chain.Expired:         "renew the certificate; to validate at another time, use --at",
	chain.NotYetValid:     "check the clock; to validate at another time, use --at",
	chain.NoPolicy:        `compare --policy with the policies that "dlmsca inspect" shows for each certificate`,
	chain.CRLMissing:      "with --crl, give a CRL from every CA of the path, including the anchor",
	chain.CRLStale:        `fetch the CA's newest CRL; for a CA of your own, "dlmsca crl" issues one`,
	chain.CRLNotYetValid:  "check the clock; with --at, give the CRL that was current then",
	chain.CRLSignature:    "fetch the CRL again; if another key signs the CA's CRLs, give its certificate with --untrusted",
	chain.CRLScope:        "give the CRL of each distribution point that the certificate names",
	profiles.BrokenRule:   "for a PKI that does not follow the DLMS profiles, add --rfc5280",
	profiles.WrongProfile: "a meter or client has a separate certificate for each use: check that this is the right file",
}
