package personalise

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
)

// importChain imports the CAs below the lowest one that the meter holds. It is called
// only when a certificate needs them, so that a new Sub-CA does not change a finished
// meter.
func (j *job) importChain(ctx context.Context) (err error) {
	if j.chainChecked || j.skipCAs {
		return nil
	}
	j.chainChecked = true
	path := slices.Concat(j.chain, j.linkCertificates())
	if j.takeover != nil {
		path, err = j.takeover.choosePath(j.session, path)
		if err != nil {
			return err
		}
	}
	for i, c := range path {
		held, err := j.holdsCA(ctx, c)
		if err != nil {
			return err
		}
		if held {
			path = path[:i]
			break
		}
	}
	for _, c := range ImportOrder(path) {
		if j.chainErr != nil {
			return inStep(hint.Suggest(j.chainErr, hint.MeterChooseValidCA), "import the Sub-CA")
		}
		err := j.importCert(ctx, c)
		if errors.Is(err, dlms.ErrRefused) {
			err = j.withSubCAHint(err)
		}
		if err != nil {
			return inStep(err, "import the Sub-CA")
		}
	}
	return nil
}

// withSubCAHint explains why a meter may have refused a CA's certificate.
func (j *job) withSubCAHint(err error) error {
	if j.chainExceedsSuite() {
		return hint.With(err, "a meter of suite 1 does not have to support P-384: use a PKI whose root and Sub-CA are P-256")
	}
	if j.takeover != nil {
		return hint.Suggest(err, hint.TakeoverGiveCrossCert)
	}
	return hint.Suggest(err, hint.MeterRefusedSubCA, j.chain[len(j.chain)-1].Subject())
}

// linkCertificates returns the link certificates, among the client certificates, that
// lead from the chain's root to an earlier root that the meter holds. The newest is
// first.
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
		linkCertificates = append(linkCertificates, link)
		roots = append(roots, link.Issuer())
	}
}

// importClientCert imports one of the client certificates, unless the meter holds it.
func (j *job) importClientCert(ctx context.Context, c *cert.Certificate) error {
	if i := slices.IndexFunc(j.listed, func(s dlms.StoredCertificate) bool { return s.Is(c) }); i >= 0 {
		if c.IsCA() {
			return nil
		}
		// An earlier run may have been interrupted between the import and the comparison.
		back, err := j.client.ExportCertificate(ctx, j.listed[i].ID())
		if err == nil && bytes.Equal(back.Raw(), c.Raw()) || err != nil && !errors.Is(err, dlms.ErrRefused) {
			return inStep(err, "export the certificate of %v", c.Subject())
		}
	}
	if err := j.importChain(ctx); err != nil {
		return err
	}
	if !j.skipCAs && slices.ContainsFunc(slices.Concat(j.chain, j.linkCertificates()), func(own *cert.Certificate) bool { return bytes.Equal(own.Raw(), c.Raw()) }) {
		return nil // importChain has imported it, if the meter needs it
	}
	err := j.importCert(ctx, c)
	if errors.Is(err, dlms.ErrRefused) && !c.Issuer().Equal(j.chain[0].Subject()) {
		err = hint.Suggest(err, hint.MeterNeedsIssuer, c.Issuer())
	}
	return inStep(err, "import the certificate of %v", c.Subject())
}

// importCert imports a certificate. A dry run only records that it would.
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

// ImportOrder returns certificates in an order that a meter accepts: each CA comes
// before the certificates that it issued. Roots cannot be imported, and are left out.
func ImportOrder(certificates []*cert.Certificate) (ordered []*cert.Certificate) {
	left := slices.DeleteFunc(slices.Clone(certificates), isRoot)
	for len(left) > 0 {
		i := max(0, slices.IndexFunc(left, func(c *cert.Certificate) bool {
			return !slices.ContainsFunc(left, func(issuer *cert.Certificate) bool { return issuer != c && issuer.Subject().Equal(c.Issuer()) })
		}))
		ordered = append(ordered, left[i])
		left = slices.Delete(left, i, i+1)
	}
	return ordered
}

func isRoot(c *cert.Certificate) bool {
	key, err := c.PublicKey()
	return err == nil && c.IsCA() && c.Subject().Equal(c.Issuer()) && c.CheckSignature(key) == nil
}
