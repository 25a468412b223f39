package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/cmd/dlmsca/internal/report"
	"github.com/dlmsca/dlmsca/internal/cli"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/profiles"
)

func (a *app) verifyCommands() []*cobra.Command {
	var lists multiValueFlags
	var options profiles.VerifyOptions
	cmd := &cobra.Command{
		Use:   "verify CERT --anchor FILE...",
		Short: "Validate a certificate's path, revocation and profile",
		Long: `Verify looks for a path from CERT to a trust anchor, validates it as RFC 5280
requires, applies the DLMS rules to every certificate on it, and prints it. It
needs no PKI and never uses the network. Other certificates in CERT's file count
as --untrusted.

If --crl is given, every certificate below the anchor needs a current CRL.
Otherwise, revocation is not checked.

--anchor, --untrusted, --crl and --policy can be repeated. When CERT comes
first, each can also be followed by several values.

Exit status: 0 valid; 1 not valid; 2 wrong usage or an unreadable file.`,
		Example: `  dlmsca verify meter.pem --anchor pki/certs/root.pem --untrusted pki/certs/sub.pem
  dlmsca verify meter.pem --anchor pki/certs/root.pem --untrusted pki/certs --crl pki/crls
  dlmsca verify chain.pem --anchor root.pem --profile datasign --title 4D4D4D0000BC614E
  dlmsca verify foreign.der --anchor roots.pem --rfc5280 --at 2030-01-31 --json`,
		Args: lists.takeArgs,
		RunE: func(_ *cobra.Command, args []string) error { return a.verify(args[0], &lists, options) },
	}
	lists.add(cmd, &lists.anchors, "anchor", "FILE", "trusted CAs: roots, or Sub-CAs")
	lists.add(cmd, &lists.untrusted, "untrusted", "FILE", "certificates to build the path from, in a file or a folder")
	lists.add(cmd, &lists.crls, "crl", "FILE", "CRLs, in a file or a folder")
	lists.add(cmd, &lists.policies, "policy", "OID", "an acceptable certificate policy (default any)")
	cli.Require(cmd, "anchor")
	cli.Flag(cmd, &options.Chain.Time, "at", "TIME", "when the path must be valid, as RFC 3339 or a date (default now)", cli.ParseTime)
	cli.Flag(cmd, &options.Profile, "profile", "PROFILE", "the profile that CERT must have, such as datasign, keyagree or tls", profiles.Parse)
	cli.Complete(cmd, "profile", namesOf(profiles.All(), profiles.Profile.String)...)
	titleFlag(cmd, &options.Title, "title", "the system title that CERT must be for")
	flags := cmd.Flags()
	flags.BoolVar(&options.OnlyRFC5280, "rfc5280", false, "apply only RFC 5280, without the DLMS rules")
	flags.BoolVar(&options.Chain.ExplicitPolicy, "explicit-policy", false, "the path must be valid for an acceptable policy")
	flags.BoolVar(&options.Chain.InhibitMapping, "inhibit-mapping", false, "do not follow policy mappings")
	flags.BoolVar(&options.Chain.InhibitAnyPolicy, "inhibit-any", false, "anyPolicy in a certificate matches no policy")
	a.JSONFlag(cmd)
	return []*cobra.Command{cmd}
}

func (a *app) verify(path string, lists *multiValueFlags, options profiles.VerifyOptions) error {
	c, err := a.readVerifyInputs(path, lists, &options.Chain)
	if err != nil {
		return err
	}
	if options.Chain.Time.IsZero() {
		options.Chain.Time = time.Now()
	}
	verdict, refusal := profiles.Verify(c, options)
	if verdict == nil {
		return refusal
	}
	result := report.NewVerification(verdict, refusal, options)
	if !a.JSON {
		result.WriteText(a.Stdout, input.Name(path))
	} else if err := a.PrintJSON(result); err != nil {
		return err
	}
	if refusal != nil {
		refusal = fmt.Errorf("%s: %s: %w", input.Name(path), verdict.Reason, refusal)
		if fix := verifyHints[verdict.Reason]; fix != "" {
			refusal = hint.With(refusal, "%s", fix)
		}
		return cli.Refusal(refusal)
	}
	if len(options.Chain.Policies) > 0 && len(verdict.Policies) == 0 {
		a.Warn("the path is valid for none of the policies of --policy: add --explicit-policy to refuse it")
	}
	return nil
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
