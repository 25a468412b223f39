package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/layout"
	"github.com/dlmsca/dlmsca/ca/internal/openssl"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/refusal"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/store"
)

// AdoptOptions describes a CA that other software has run.
type AdoptOptions struct {
	// Name is as in [NewCA].
	Name string
	// Certificates are the CA's own and, if available, those above it.
	Certificates []*cert.Certificate
	// Key is the path of its key, or a PKCS#11 URI. [Options.Passphrase] opens
	// it. A file is left alone, and copied to keys/NAME.pem.
	Key string
	// These two protect that copy, as in [KeyOptions].
	Passphrase   func(key string) ([]byte, error)
	NoPassphrase bool

	// Index is the path of an index.txt of "openssl ca" or easy-rsa.
	Index string
	// Folder is searched, with all below it, for the CA's certificates. By
	// default it is where OpenSSL or easy-rsa keeps them beside Index.
	Folder string
	// CRLNumber is that of the next CRL. By default it is read from the file
	// crlnumber beside Index.
	CRLNumber *big.Int
	// Progress is called with the number of certificates imported so far.
	Progress func(done, total int)
}

// Adopt takes over a CA with all its certificates and revocations, whatever
// profile they follow. The revocations are those of the index and of the CA's
// CRLs beside it or in Folder. If dir holds no PKI, one is created.
//
// Nothing is written until the whole index has been read. If the adoption is
// interrupted after that, the CA signs nothing until the same call finishes it.
// A later call imports what has been added to the index.
func Adopt(ctx context.Context, dir string, opts Options, o AdoptOptions) (*Result, error) {
	if opts.Online {
		return nil, errOnline()
	}
	if err := hierarchy.CheckName(o.Name); err != nil {
		return nil, err
	}
	p, cas, err := openOrCreate(ctx, dir, opts)
	if err != nil {
		return nil, err
	}
	defer p.Close()
	ad := &adoption{AdoptOptions: o, p: p}
	if err := ad.prepare(ctx, cas); err != nil {
		return nil, err
	}
	begun, err := p.changeCAs(ctx, o.Name, ad.begin)
	if err != nil {
		return nil, err
	}
	if err := ad.importRecords(ctx); err != nil {
		return nil, hint.With(err, "repeat the adoption to finish it")
	}
	return p.changeCAs(ctx, o.Name, func(tx *caTx) error {
		tx.notes = begun.Notes
		tx.warnings = slices.Concat(begun.Warnings, ad.warnings, ad.found.Warnings)
		return ad.finish(tx)
	})
}

// An adoption holds the state of one call of [Adopt].
type adoption struct {
	AdoptOptions
	p *PKI

	cert     *cert.Certificate
	key      signing.Key
	warnings []string
	found    *openssl.Inventory

	added   int // certificates that were imported
	listed  int // those of them that are revoked or on hold
	changed int // known certificates whose revocation was imported
	late    int // files that were found for records which were adopted without one
}

// prepare reads and checks everything, and writes nothing.
func (ad *adoption) prepare(ctx context.Context, cas *hierarchy.Hierarchy) error {
	if err := ad.openKey(); err != nil {
		return err
	}
	if err := ad.checkName(cas); err != nil {
		return err
	}
	if err := ad.checkCertificate(); err != nil {
		return err
	}
	if err := ad.readCRLNumber(); err != nil {
		return err
	}
	if err := ad.scan(ctx); err != nil {
		return err
	}
	return ad.prepareKeyCopy(cas)
}

func (ad *adoption) warnf(format string, args ...any) {
	ad.warnings = append(ad.warnings, fmt.Sprintf(format, args...))
}

// openKey opens the CA's key, and finds the certificate that belongs to it.
func (ad *adoption) openKey() error {
	var unsupported error
	anySupported := false
	for _, c := range ad.Certificates {
		key, err := c.PublicKey()
		if err == nil && key.Suite() == 0 {
			err = fmt.Errorf("it is %v", key)
		}
		unsupported = cmp.Or(unsupported, err)
		anySupported = anySupported || err == nil
	}
	if errors.Is(unsupported, keys.ErrExplicitCurve) && !anySupported {
		return refusal.WithFix(refusal.New(BadChain, "the CA's certificate cannot be used: %w", unsupported),
			"certify the same key again with a named curve, and adopt the result; for a root: "+
				"openssl ec -in CA.key -param_enc named_curve -out NEW.key, then openssl x509 -in CA.pem -signkey NEW.key -preserve_dates -out NEW.pem")
	}
	if unsupported != nil && !anySupported {
		return refusal.Suggest(refusal.New(WrongSuite, "dlmsca signs with P-256, P-384 and GOST paramSetB (Green Book 9.2.6.5), but not with this CA's key: %w", unsupported),
			hint.ReplaceOldCA)
	}
	key, err := ad.p.keyring.OpenAdopted(ad.Key)
	if err != nil {
		return err
	}
	ad.key = key
	for _, c := range slices.SortedStableFunc(slices.Values(ad.Certificates), records.NewerFirst) {
		if public, _ := c.PublicKey(); public != nil && public.Equal(key.Public()) {
			ad.cert = c
			return nil
		}
	}
	return refusal.WithFix(refusal.New(BadChain, "the certificate is for another key than %s", cmp.Or(ad.key.Ref, ad.Key)), "name the CA's own certificate and key")
}

// checkName allows a name that is free, or that already belongs to this CA.
func (ad *adoption) checkName(cas *hierarchy.Hierarchy) error {
	switch a := cas.WithKey(ad.key.Public()); {
	case a != nil && a.Name != ad.Name:
		return refusal.WithFix(refusal.New(KeyTaken, "that is the key of CA %q", a.Name), "adopt it under that name")
	case a != nil && a.Cert == nil:
		return a.CheckHasKey()
	case a != nil:
		return nil
	}
	// After a restore, the folder may hold the file of a CA that the store lacks.
	if c := layout.ReadCACertificate(ad.p.folder.CertPath(ad.Name)); c != nil && records.SameKey(c, ad.cert) && cas.Find(ad.Name) == nil {
		return nil
	}
	return ad.p.checkNewName(cas, ad.Name)
}

func (ad *adoption) checkCertificate() error {
	c := ad.cert
	_, hasKeyUsage := c.Extensions().Find(cert.OIDKeyUsage())
	renew := hint.RenewCAFile.Text(ad.p.folder.CertPath(ad.Name))
	switch {
	case records.IsSelfIssued(c) && errors.Is(c.CheckSignature(ad.key.Public()), keys.ErrSignature):
		return refusal.New(BadChain, "the certificate names itself as its issuer, but its own key did not sign it")
	case c.Version() == 1 && records.IsSelfIssued(c): // It has no extensions, and is a CA only as a trust anchor.
		ad.warnf("the root's certificate is of version 1, so it signs CRLs but cannot issue: %s", renew)
	case !c.IsCA():
		return refusal.New(BadChain, "the certificate of %q is not a CA's: it lacks basicConstraints with cA TRUE", c.Subject())
	case hasKeyUsage && !c.KeyUsage().Has(cert.KeyCertSign):
		return refusal.New(BadChain, "the key usage of %q is %v, which signs no certificates", c.Subject(), c.KeyUsage())
	case hasKeyUsage && !c.KeyUsage().Has(cert.CRLSign):
		ad.warnf("the CA's key usage lacks cRLSign, so it cannot sign CRLs: %s", renew)
	}
	if ad.p.now().After(c.NotAfter()) {
		ad.warnf("the CA expired on %s, so it cannot issue: %s", c.NotAfter().Format(time.DateOnly), renew)
	}
	return nil
}

func (ad *adoption) readCRLNumber() error {
	if ad.CRLNumber == nil && ad.Index != "" {
		number, err := openssl.ReadNextCRLNumber(ad.Index)
		if err != nil {
			return err
		}
		ad.CRLNumber = number
	}
	const maxBits = 159 // RFC 5280 5.2.3
	if n := ad.CRLNumber; n != nil && (n.Sign() < 0 || n.BitLen() > maxBits) {
		return refusal.New(BadRequest, "the CRL number %v is negative, or longer than 20 octets", n)
	}
	return nil
}

// prepareKeyCopy prepares the copy of a key file, unless the PKI has the key already.
func (ad *adoption) prepareKeyCopy(cas *hierarchy.Hierarchy) (err error) {
	if a := cas.Find(ad.Name); ad.key.Ref != "" || a != nil && a.KeyRef != "" {
		return nil
	}
	ad.key, err = ad.p.keyring.PrepareCopy(ad.Name, ad.key, ad.Key, signing.KeyOptions{Passphrase: ad.Passphrase, NoPassphrase: ad.NoPassphrase})
	return err
}

// begin saves the CA in the state Requested, in which it signs nothing.
func (ad *adoption) begin(tx *caTx) error {
	if err := ad.checkName(tx.Hierarchy); err != nil {
		return err
	}
	record := &store.CA{Name: ad.Name, Certificate: ad.cert.Raw()}
	if a := tx.Find(ad.Name); a != nil {
		record = a.CA
	}
	isNew := record.KeyRef == ""
	if isNew {
		record.State = store.Requested
		record.KeyRef = ad.key.Ref
		tx.warnOfFindings(ad.Name, profiles.Lint(ad.cert, profiles.LintOptions{}).AtLeast(profiles.Error))
	}
	if found := ad.found.CRLNumber(); found != nil {
		record.CRL.Number = records.HighestNumber(found, record.CRL.Number)
	}
	if next := ad.CRLNumber; next != nil {
		record.CRL.Number = records.HighestNumber(record.CRL.Number, new(big.Int).Sub(next, big.NewInt(1)))
	} else if record.CRL.Number == nil {
		tx.warnf("no CRL number is known, so the next is 1: if the CA has numbered CRLs, %s", hint.AdoptWithCRLNumber.Text())
	}
	if err := tx.put(record); err != nil {
		return err
	}
	if err := ad.importChain(tx); err != nil || !isNew {
		return err
	}
	return tx.saveKey(ad.key)
}

// importChain imports the CA's chain, if it was given or is known.
func (ad *adoption) importChain(tx *caTx) error {
	if a := tx.Find(ad.Name); a.IsRoot() || a.ParentCA != nil {
		return nil
	}
	in := newChainImport(tx, ad.Certificates)
	in.adopting = true
	if in.at.After(ad.cert.NotAfter()) {
		in.at = ad.cert.NotBefore()
	}
	path, err := in.pathOf(ad.cert)
	switch {
	case err == nil:
		before := tx.Hierarchy
		if err := in.recordPath(path); err != nil {
			return err
		}
		return tx.checkParents(before, false)
	case len(ad.Certificates) > 1:
		return refusal.WithFix(refusal.Wrap(BadChain, errors.Unwrap(err)), "give the whole chain up to the root, or the CA's certificate alone")
	}
	tx.warnf("the CA's parent is unknown here (%v): %s", errors.Unwrap(err), hint.ImportChain.Text(ad.Name))
	return nil
}

// finish activates the CA, and reports what was imported.
func (ad *adoption) finish(tx *caTx) error {
	a := tx.Find(ad.Name)
	tx.notef("imported %d certificates, %d of them revoked or on hold; %d were on record already", ad.added, ad.listed, ad.found.Total-ad.added)
	if ad.late > 0 {
		tx.warnf("files were found for certificates that were adopted without them, but cannot be added now: %d; "+
			"to have them and their keys on record, adopt the CA into a new folder", ad.late)
	}
	if ad.changed > 0 {
		tx.notef("imported %d later revocations", ad.changed)
	}
	if ad.found.NamingSerial > 0 {
		tx.warnf("some valid certificates name the serial of the CA's certificate (%d): if you renew the CA, OpenSSL will still need the present certificate to validate them", ad.found.NamingSerial)
	}
	tx.warnOfConstraints(ad.Name)
	// A root's own record comes last, since the index may use its serial.
	if a.IsRoot() {
		if err := newChainImport(tx, nil).setCertificate(a, a, a.Cert); err != nil {
			return err
		}
	}
	a = tx.Find(ad.Name)
	if a.State != store.Requested {
		return nil
	}
	a.State = store.Active
	return tx.put(a.CA)
}
