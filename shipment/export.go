package shipment

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/shipment/internal/pskc"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// Records are the manufacturer's records of certificates: a [*ca.PKI], or the client of its server.
type Records interface {
	Find(context.Context, ca.Selector) ([]ca.Record, error)
	List(context.Context, ca.Query) iter.Seq2[ca.Record, error]
	Chain(ctx context.Context, name string) ([]*cert.Certificate, error)
}

// ExportOptions say what is shipped, by whom, and to whom.
type ExportOptions struct {
	Vault   *vault.Vault
	Records Records
	// Lot selects the vault's meters of that lot, and the meters that have a certificate of that lot.
	Lot string
	// Exclude lists meters of the lot that are not shipped.
	Exclude []systitle.Title
	// WithInitialKeys allows keys of the origin [vault.Initial], which other meters may share.
	WithInitialKeys bool

	// Key signs the shipment. Its certificate must be under the same root as the meters'.
	Key *keys.PrivateKey
	// Certificates are that certificate and, unless it is on record, the CAs above it.
	Certificates []*cert.Certificate

	// Recipient is the customer's keyagree or RSA certificate. Without one, Passphrase protects the keys.
	Recipient  *cert.Certificate
	Passphrase []byte

	// Progress is called with the number of meters that have been written.
	Progress func(done, total int)
}

// Format implements [fmt.Formatter]. It shows nothing secret.
func (ExportOptions) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(secret)") }

// Export writes the shipment of a lot: each meter's present keys and valid
// certificates, and their CAs.
//
// It writes nothing if the lot is incomplete. That is so if a meter lacks keys or
// certificates, has an unfinished change of key, or has a certificate that is
// pending, or that is no longer valid and was not replaced.
func Export(ctx context.Context, w io.Writer, o ExportOptions) (*Summary, error) {
	if o.Vault == nil || o.Records == nil || o.Key == nil || o.Lot == "" {
		return nil, errors.New("an export needs a vault, the records of certificates, a lot and a signing key")
	}
	if err := label.CheckLot(o.Lot); err != nil {
		return nil, err
	}
	protection, err := o.protection()
	if err != nil {
		return nil, err
	}
	path, err := o.signerPath(ctx)
	if err != nil {
		return nil, err
	}
	l := newLot(o, path)
	if err := l.collect(ctx); err != nil {
		return nil, err
	}
	s := &Summary{
		Lot: o.Lot, Created: time.Now().UTC().Truncate(time.Millisecond), Protection: protection,
		Recipient: o.Recipient, Signer: path[0], CAs: l.cas, Warnings: l.warnings,
	}
	for _, m := range l.meters {
		s.Meters = append(s.Meters, Meter{Title: m.title, Keys: m.keyNames(), Certificates: len(m.certificates)})
	}
	err = pskc.Write(w, l.packages(ctx), pskc.WriteOptions{
		Recipient: o.Recipient, Passphrase: o.Passphrase, Signer: o.Key, SignerCertificates: derOf(path),
		Description: pskc.Description{Version: version, Lot: s.Lot, Created: s.Created, Certificates: derOf(s.CAs)},
	})
	if err != nil {
		return nil, err
	}
	return s, nil
}

func derOf(certificates []*cert.Certificate) [][]byte {
	var all [][]byte
	for _, c := range certificates {
		all = append(all, c.Raw())
	}
	return all
}

// protection checks the recipient.
func (o ExportOptions) protection() (Protection, error) {
	c := o.Recipient
	if (c == nil) == (len(o.Passphrase) == 0) {
		return "", errors.New("a shipment needs either a recipient's certificate or a passphrase")
	}
	if c == nil {
		return Passphrase, nil
	}
	key, err := c.PublicKey()
	if err != nil {
		return "", refusef("the key of the recipient %s is unusable: %w", describe(c), err)
	}
	if now := time.Now(); now.Before(c.NotBefore()) || now.After(c.NotAfter()) {
		return "", refusef("the recipient's certificate %s has expired, or is not yet valid", describe(c))
	}
	protection := KeyAgreement
	usage := cert.KeyAgreement
	if key.Suite() == 0 {
		protection = RSA
		usage = cert.KeyEncipherment
	}
	if _, limited := c.Extensions().Find(cert.OIDKeyUsage()); limited && !c.KeyUsage().Has(usage) {
		return "", hint.With(refusef("the recipient's certificate %s has the key usage %v, without %v", describe(c), c.KeyUsage(), usage),
			"ask the customer for a keyagree certificate, or an RSA certificate for encryption")
	}
	return protection, nil
}

// signerPath returns the signer's certificate, and those above it up to the root.
func (o ExportOptions) signerPath(ctx context.Context) ([]*cert.Certificate, error) {
	i := slices.IndexFunc(o.Certificates, func(c *cert.Certificate) bool { return isKeyOf(c, o.Key.Public().Marshal()) })
	if i < 0 {
		return nil, refusef("the signer's certificate is for another key than the signing key")
	}
	signer := o.Certificates[i]
	options := chain.Options{Intermediates: slices.Clone(o.Certificates)}
	found, err := o.Records.Find(ctx, ca.Selector{Certificate: signer})
	if err != nil && !isNotFound(err) {
		return nil, err
	}
	for _, record := range found {
		if problem := invalidity(record); problem != "" {
			return nil, refusef("the signer's certificate %s is %s", describe(signer), problem)
		}
		cas, err := o.Records.Chain(ctx, record.CA)
		if err != nil {
			return nil, err
		}
		options.Intermediates = addNew(options.Intermediates, cas...)
	}
	for _, c := range options.Intermediates {
		if c.IsCA() && c.Subject().Equal(c.Issuer()) {
			options.Anchors = append(options.Anchors, c)
		}
	}
	if len(options.Anchors) == 0 {
		return nil, hint.With(refusef("the root above the signer %s is unknown", describe(signer)),
			"sign with a client's datasign certificate from the meters' PKI, or give the signer's whole chain")
	}
	cas, err := validateSigner(signer, options)
	return append([]*cert.Certificate{signer}, cas...), err
}

func isNotFound(err error) bool {
	refused, ok := errors.AsType[*ca.Refusal](err)
	return ok && refused.Cause == ca.NotFound
}

// invalidity says why a certificate is not valid, or returns "".
func invalidity(r ca.Record) string {
	switch {
	case r.Status == ca.Revoked && r.Revocation != nil:
		return fmt.Sprintf("revoked (%v)", r.Revocation.Reason)
	case r.Status == ca.OnHold:
		return "on hold"
	case r.Status != ca.Valid:
		return string(r.Status)
	case r.RevokedCA != "":
		return fmt.Sprintf("under the revoked CA %q", r.RevokedCA)
	}
	return ""
}
