package personalise

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// importChain imports the CAs below the lowest one that the meter has. It is put
// off until something needs them, so that a new Sub-CA changes no finished meter.
func (j *job) importChain(ctx context.Context) error {
	if j.chainChecked || j.skipCAs {
		return nil
	}
	j.chainChecked = true
	path := slices.Concat(j.chain, j.linkCertificates())
	if i := slices.IndexFunc(path, j.holds); i >= 0 {
		path = path[:i]
	}
	for _, c := range ImportOrder(path) {
		if j.chainErr != nil {
			return inStep(hint.With(j.chainErr, "name a valid CA with --ca"), "import the Sub-CA")
		}
		err := j.importCert(ctx, c)
		if errors.Is(err, dlms.ErrRefused) {
			err = hint.With(err, "%s", j.subCAHint())
		}
		if err != nil {
			return inStep(err, "import the Sub-CA")
		}
	}
	return nil
}

func (j *job) subCAHint() string {
	if j.chainExceedsSuite() {
		return "a meter of suite 1 need not handle P-384: use a PKI whose root and Sub-CA are P-256"
	}
	return fmt.Sprintf("if this make accepts no CA certificates, pass --no-sub-ca; otherwise its clock must be right, and %v one of its trust anchors; if it has an earlier root, add the link certificate with --client-cert",
		j.chain[len(j.chain)-1].Subject())
}

// linkCertificates returns those of the client certificates that lead on from the chain's
// root to an earlier root that the meter has, the newest first.
func (j *job) linkCertificates() (linkCertificates []*cert.Certificate) {
	roots := []cert.Name{j.chain[len(j.chain)-1].Subject()}
	for {
		root := roots[len(roots)-1]
		i := slices.IndexFunc(j.options.ClientCertificates, func(c *cert.Certificate) bool {
			return c.IsCA() && c.Subject().Equal(root) && !slices.ContainsFunc(roots, c.Issuer().Equal)
		})
		if i < 0 || slices.ContainsFunc(j.listed, func(s dlms.StoredCertificate) bool { return s.Subject == root.String() }) {
			return linkCertificates
		}
		link := j.options.ClientCertificates[i]
		linkCertificates, roots = append(linkCertificates, link), append(roots, link.Issuer())
	}
}

func (j *job) importClientCert(ctx context.Context, c *cert.Certificate) error {
	if i := slices.IndexFunc(j.listed, func(s dlms.StoredCertificate) bool { return s.Is(c) }); i >= 0 {
		if c.IsCA() {
			return nil
		}
		// A cut may have come between the import and the comparison.
		back, err := j.client.ExportCertificate(ctx, j.listed[i].ID())
		if err == nil && bytes.Equal(back.Raw(), c.Raw()) || err != nil && !errors.Is(err, dlms.ErrRefused) {
			return inStep(err, "export the certificate of %v", c.Subject())
		}
	}
	if err := j.importChain(ctx); err != nil {
		return err
	}
	if !j.skipCAs && slices.ContainsFunc(slices.Concat(j.chain, j.linkCertificates()), func(own *cert.Certificate) bool { return bytes.Equal(own.Raw(), c.Raw()) }) {
		return nil // giveChain has imported it, if the meter needs it
	}
	err := j.importCert(ctx, c)
	if errors.Is(err, dlms.ErrRefused) && !c.Issuer().Equal(j.chain[0].Subject()) {
		err = hint.With(err, "it must be valid by the meter's clock, and the meter needs its issuer, %v: add that CA's certificate as another --client-cert", c.Issuer())
	}
	return inStep(err, "import the certificate of %v", c.Subject())
}

func (j *job) importCert(ctx context.Context, c *cert.Certificate) error {
	if j.options.DryRun {
		j.result.Planned = append(j.result.Planned, "import "+c.Subject().String())
		return nil
	}
	err := j.client.ImportCertificate(ctx, c)
	if err == nil {
		j.result.Imported = append(j.result.Imported, c.Subject().String())
	}
	return err
}

// ImportOrder returns certificates in an order that a meter takes: each CA
// before what it issued, and without roots, which cannot be imported.
func ImportOrder(certificates []*cert.Certificate) (ordered []*cert.Certificate) {
	left := slices.DeleteFunc(slices.Clone(certificates), isRoot)
	for len(left) > 0 {
		i := max(0, slices.IndexFunc(left, func(c *cert.Certificate) bool {
			return !slices.ContainsFunc(left, func(issuer *cert.Certificate) bool { return issuer != c && issuer.Subject().Equal(c.Issuer()) })
		}))
		ordered, left = append(ordered, left[i]), slices.Delete(left, i, i+1)
	}
	return ordered
}

func isRoot(c *cert.Certificate) bool {
	key, err := c.PublicKey()
	return err == nil && c.IsCA() && c.Subject().Equal(c.Issuer()) && c.CheckSignature(key) == nil
}
