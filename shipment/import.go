package shipment

import (
	"cmp"
	"context"
	"crypto"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/shipment/internal/pskc"
	"github.com/dlmsca/dlmsca/vault"
)

// ImportOptions say whom a shipment must come from, how it is opened, and where it goes.
type ImportOptions struct {
	// Signer is the one certificate whose signature is accepted. Every meter's
	// certificate chains to the manufacturer's root too, so a root is not enough.
	Signer *cert.Certificate
	// Anchors are trusted roots. The signer and all meters must be under the same
	// one. The default is the roots of other companies that PKI has on record.
	Anchors []*cert.Certificate
	// CRLs, if any, must cover every certificate. The CRLs that PKI has imported are checked in any case.
	CRLs []*crl.List

	// One of these opens the shipment.
	Key        *keys.PrivateKey
	RSAKey     crypto.Decrypter
	Passphrase []byte

	Vault *vault.Vault
	// PKI, if not nil, records the certificates and their CAs.
	PKI *ca.PKI

	// Replace is [vault.ImportOptions.Replace].
	Replace bool
	// DryRun makes every check, and changes nothing.
	DryRun bool
	// Progress is called with the number of meters that have been checked.
	Progress func(done, total int)
}

// Format implements [fmt.Formatter]. It shows nothing secret.
func (ImportOptions) Format(f fmt.State, _ rune) { fmt.Fprint(f, "(secret)") }

// An ImportResult says what [Import] did.
type ImportResult struct {
	Summary
	// Keys counts the meters by what happened to their keys.
	Keys vault.ImportResult `json:"keys"`
	// These count the certificates that were recorded, and those that were on record already.
	NewCertificates   int `json:"new_certificates"`
	KnownCertificates int `json:"known_certificates"`
	// Notes say which CAs were recorded.
	Notes []string `json:"notes,omitempty"`
}

// Import checks a shipment's signature, and validates and lints every certificate.
// Only if nothing is refused does it store the keys, and then record the
// certificates. Importing a shipment again changes nothing, or finishes an import
// that was interrupted. [vault.Vault.Import] says which keys are replaced.
func Import(ctx context.Context, r io.Reader, o ImportOptions) (*ImportResult, error) {
	if o.Signer == nil || o.Vault == nil {
		return nil, errors.New("an import needs the signer's certificate and a vault")
	}
	in := &importer{ImportOptions: o}
	if err := in.read(ctx, r); err != nil {
		return nil, err
	}
	if err := in.checkSigner(ctx); err != nil {
		return nil, err
	}
	meters, err := in.decrypt()
	if err != nil {
		return nil, err
	}
	if err := in.validation.run(ctx, in.file.meters); err != nil {
		return nil, err
	}
	records, err := in.checkRecords(ctx)
	if err != nil {
		return nil, err
	}
	stored, err := o.Vault.Import(ctx, meters, vault.ImportOptions{Replace: o.Replace, DryRun: o.DryRun})
	if err != nil {
		return nil, err
	}
	in.result.Keys = *stored
	if records == nil || o.DryRun {
		return &in.result, nil
	}
	if err := records.Save(ctx); err != nil {
		return nil, hint.With(err, "the keys are in the vault: repeat the import to record the certificates")
	}
	return &in.result, nil
}

// An importer holds the state of one call of [Import].
type importer struct {
	ImportOptions
	file       *file
	supplier   vault.Supplier
	validation validation
	result     ImportResult
}

// read reads the file and checks its signature.
func (in *importer) read(ctx context.Context, r io.Reader) error {
	key, err := in.Signer.PublicKey()
	if err != nil || key.Suite() == 0 {
		return refusef("the key of the signer %s is not of a DLMS security suite", describe(in.Signer))
	}
	in.file, err = readFile(ctx, r, key.Suite())
	if err != nil {
		return err
	}
	err = in.file.verify(in.Signer)
	if claimed := in.file.claimedSigner(); errors.Is(err, pskc.ErrSignature) && claimed != nil && !sameKey(claimed, in.Signer) {
		return hint.With(refusef("it is signed by someone else: it names %s as its signer, not %s", describe(claimed), describe(in.Signer)),
			"ask the manufacturer which certificate signs its shipments, and never take that certificate from the file")
	}
	if err != nil {
		return err
	}
	summary, err := in.file.summary(in.Signer)
	if err != nil {
		return err
	}
	in.result.Summary = *summary
	return nil
}

// checkSigner validates the signer, whose root is then the only trust anchor.
// So one manufacturer cannot ship another's meters.
func (in *importer) checkSigner(ctx context.Context) error {
	if title, err := in.Signer.Title(); err == nil && in.file.titles[title] {
		return refusef("the signer %s is one of the shipment's own meters", describe(in.Signer))
	}
	options, err := in.chainOptions(ctx)
	if err != nil {
		return err
	}
	cas, err := validateSigner(in.Signer, options)
	if err != nil {
		return hint.Suggest(err, hint.ShipmentGiveAnchor)
	}
	root := cas[len(cas)-1]
	key, err := root.PublicKey()
	if err != nil {
		return err
	}
	// A supplier is known by its root, which outlasts its Sub-CAs.
	if !root.Subject().Equal(root.Issuer()) {
		return hint.Suggest(refusef("the trust anchor %s is not a root", describe(root)), hint.ShipmentGiveAnchor)
	}
	in.supplier = vault.Supplier{Name: fmt.Sprintf("%.200s", root.Subject()), Key: key.Fingerprint()}
	options.Anchors = []*cert.Certificate{root}
	in.validation.options = options
	in.validation.progress = in.Progress
	in.validation.cas = cas
	return nil
}

func (in *importer) chainOptions(ctx context.Context) (options chain.Options, err error) {
	options = chain.Options{Anchors: slices.Clone(in.Anchors), Intermediates: slices.Clone(in.result.CAs), CRLs: in.CRLs}
	for _, der := range in.file.Signature.Certificates {
		if c, err := cert.Parse(der); err == nil && c.IsCA() {
			options.Intermediates = addNew(options.Intermediates, c)
		}
	}
	if len(in.Anchors) == 0 && in.PKI != nil {
		known, err := in.PKI.CAs(ctx)
		if err != nil {
			return options, err
		}
		for _, info := range known {
			if info.Foreign && info.Root {
				options.Anchors = append(options.Anchors, info.Certificate)
			}
		}
	}
	if len(options.Anchors) == 0 {
		return options, hint.Suggest(errors.New("no manufacturer's root is trusted"), hint.ShipmentGiveAnchor)
	}
	return options, nil
}

// fileKey recovers the key that encrypts the secrets.
func (in *importer) fileKey() ([]byte, error) {
	k := in.file.FileKey
	recipient := in.result.Recipient
	switch {
	case k.Method == pskc.Passphrase && in.Passphrase == nil:
		return nil, hint.Suggest(refusef("its keys are encrypted under a passphrase, and none was given"), hint.ShipmentGivePassphrase)
	case k.Method == pskc.Passphrase:
		return k.FromPassphrase(in.Passphrase)
	case k.Method == pskc.KeyAgreement && in.Key != nil && isKeyOf(recipient, in.Key.Public().Marshal()):
		return k.FromAgreement(in.Key)
	case k.Method == pskc.RSA && in.RSAKey != nil:
		public, err := x509.MarshalPKIXPublicKey(in.RSAKey.Public())
		if err == nil && isKeyOf(recipient, public) {
			return k.FromRSA(in.RSAKey)
		}
	}
	return nil, pskc.ErrDecrypt
}

// isKeyOf reports whether a public key is the recipient's. A file need not name its recipient.
func isKeyOf(recipient *cert.Certificate, spki []byte) bool {
	if recipient == nil {
		return true
	}
	want, errWant := recipient.PublicKey()
	given, errGiven := keys.ParsePublicKey(spki)
	return errWant == nil && errGiven == nil && want.Equal(given)
}

// errCannotOpen explains why no key of the file decrypts.
func (in *importer) errCannotOpen() error {
	if in.result.Protection == Passphrase {
		return refusef("wrong passphrase for the shipment")
	}
	recipient := "another key"
	if in.result.Recipient != nil {
		recipient = describe(in.result.Recipient)
	}
	return hint.Suggest(refusef("it is addressed to someone else: its keys are encrypted to %s", recipient), hint.ShipmentGiveKey)
}

// decrypt returns the meters with their keys, and frees the ciphertexts.
func (in *importer) decrypt() ([]*vault.Meter, error) {
	var decrypter *pskc.Decrypter
	key, err := in.fileKey()
	if err == nil {
		defer clear(key)
		decrypter, err = in.file.Decrypter(key)
	}
	if errors.Is(err, pskc.ErrDecrypt) {
		return nil, in.errCannotOpen()
	}
	if err != nil {
		return nil, err
	}
	var meters []*vault.Meter
	var refused vault.Refusal
	opened := false
	for _, m := range in.file.meters {
		plain := &vault.Meter{Title: m.title, Lot: in.result.Lot, Supplier: in.supplier, Keys: make([]vault.Key, 0, len(m.keys))}
		for _, k := range m.keys {
			value, err := decrypter.Decrypt(k.secret)
			opened = opened || !errors.Is(err, pskc.ErrDecrypt)
			if err != nil {
				refused = append(refused, &vault.MeterError{Title: m.title, Err: fmt.Errorf("%s: %w", k.name, err)})
			}
			plain.Keys = append(plain.Keys, vault.Key{Name: k.name, Value: value, Since: k.since})
		}
		m.keys = nil
		meters = append(meters, plain)
	}
	if !opened {
		return nil, in.errCannotOpen()
	}
	if len(refused) > 0 {
		return nil, refused
	}
	return meters, nil
}

// checkRecords returns nil if there is no PKI.
func (in *importer) checkRecords(ctx context.Context) (*ca.ExternalImport, error) {
	if in.PKI == nil {
		return nil, nil
	}
	certificates := func(yield func(*cert.Certificate) bool) {
		for _, m := range in.file.meters {
			for _, der := range m.certificates {
				c, _ := cert.Parse(der) // it has been validated
				if !yield(c) {
					return
				}
			}
		}
	}
	// A root that is not on record is named after the manufacturer's FLAG code.
	name := "manufacturer-" + cmp.Or(strings.ToLower(in.file.meters[0].title.Manufacturer()), "ca")
	records, err := in.PKI.CheckExternal(ctx, ca.ExternalOptions{
		Certificates: certificates, Lot: in.result.Lot, CAs: in.validation.cas, Name: name, Signer: in.Signer,
	})
	if err != nil {
		return nil, err
	}
	in.result.NewCertificates = records.New
	in.result.KnownCertificates = records.Known
	in.result.Notes = records.Notes
	in.result.Warnings = records.Warnings
	return records, nil
}
