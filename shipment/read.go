package shipment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/shipment/internal/pskc"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// maxClockSkew is how far in the future a key's date may be.
const maxClockSkew = 24 * time.Hour

// A file is a shipment as it was read, with its keys still encrypted.
type file struct {
	*pskc.Container
	meters []*fileMeter
	titles map[systitle.Title]bool

	// These are reported after the signature, whose failure would explain them.
	malformed error
	refused   vault.Refusal
}

type fileMeter struct {
	title        systitle.Title
	keys         []fileKey
	certificates [][]byte
	refused      bool
}

type fileKey struct {
	name   vault.Name
	since  time.Time
	secret pskc.Secret
}

// readFile reads a whole file, for a signature in one of the suites.
func readFile(ctx context.Context, r io.Reader, suites ...keys.Suite) (*file, error) {
	f := &file{titles: map[systitle.Title]bool{}}
	var err error
	f.Container, err = pskc.Read(ctx, r, suites, f.addPackage)
	if _, unreadable := errors.AsType[*fs.PathError](err); unreadable || ctx.Err() != nil {
		return nil, cmp.Or(ctx.Err(), err)
	}
	if err != nil {
		return nil, refusal{err}
	}
	if f.Signature == nil {
		return nil, hint.With(refusef("it is not signed"), "anyone could have written it: ask the manufacturer for a signed shipment")
	}
	return f, nil
}

func (f *file) addPackage(p *pskc.Package) error {
	title, err := systitle.Parse(p.Serial)
	if err != nil {
		if f.malformed == nil {
			f.malformed = refusef("the SerialNo of key %.40q: %w", p.KeyID, err)
		}
		return nil
	}
	if len(f.meters) == 0 || f.meters[len(f.meters)-1].title != title {
		if len(f.meters) == maxMeters {
			return fmt.Errorf("it has more than %d meters", maxMeters)
		}
		f.meters = append(f.meters, &fileMeter{title: title})
		if f.titles[title] {
			f.refuse(f.meters[len(f.meters)-1], errors.New("its system title is repeated"))
		}
		f.titles[title] = true
	}
	m := f.meters[len(f.meters)-1]
	if err := m.add(p); err != nil {
		f.refuse(m, err)
	}
	return nil
}

// refuse records a meter's first problem.
func (f *file) refuse(m *fileMeter, err error) {
	if !m.refused {
		f.refused = append(f.refused, &vault.MeterError{Title: m.title, Err: err})
	}
	m.refused = true
}

func (m *fileMeter) add(p *pskc.Package) error {
	owner, suffix, _ := strings.Cut(p.KeyID, "-")
	i := slices.Index(vault.Names(), vault.Name(suffix))
	title, err := systitle.Parse(owner)
	if err != nil || i < 0 {
		return fmt.Errorf("the key Id %.40q is not a system title and a key's name, such as %s", p.KeyID, keyID(m.title, vault.GUEK))
	}
	name := vault.Names()[i]
	switch {
	case title != m.title:
		return fmt.Errorf("its key package holds the %s of meter %v: keys were swapped", name, title)
	case slices.ContainsFunc(m.keys, func(k fileKey) bool { return k.name == name }):
		return fmt.Errorf("its system title is repeated, with a second %s", name)
	case p.Algorithm != "" && p.Algorithm != keyAlgorithm(name):
		return fmt.Errorf("its %s has the Algorithm %.60q, not %s", name, p.Algorithm, keyAlgorithm(name))
	case !p.Secret.Encrypted():
		return fmt.Errorf("its %s is missing or not encrypted", name)
	case p.Start.Year() < 2000 || time.Until(p.Start) > maxClockSkew:
		return fmt.Errorf("the StartDate of its %s is missing, before the year 2000, or in the future", name)
	case len(m.certificates)+len(p.Certificates) > maxCertificates:
		return fmt.Errorf("it has more than %d certificates", maxCertificates)
	}
	m.keys = append(m.keys, fileKey{name, p.Start, p.Secret})
	m.certificates = append(m.certificates, p.Certificates...)
	return nil
}

// verify checks the signature with a signer's key, and then the file's form.
func (f *file) verify(signer *cert.Certificate) error {
	key, err := signer.PublicKey()
	if err != nil {
		return refusef("the signer's key is unusable: %w", err)
	}
	if err := f.Signature.Verify(key); err != nil {
		return hint.With(refusal{err}, "transfer the file again, and do not open and save it in an editor")
	}
	switch d := f.Description; {
	case d.Version == "":
		return refusef("it is a PSKC file, but not a shipment of meters: it lacks the element Shipment of %s", pskc.Namespace)
	case d.Version != version:
		return hint.With(refusef("it has the shipment format %.20q, and this program reads format %s", d.Version, version), "use a later dlmsca")
	case f.malformed != nil:
		return f.malformed
	case len(f.refused) > 0:
		return f.refused
	case len(f.meters) == 0:
		return refusef("it holds no meters")
	case f.FileKey.Method == "":
		return refusef("its keys are encrypted neither to a certificate nor under a passphrase")
	}
	if err := label.CheckLot(f.Description.Lot); err != nil {
		return refusal{err}
	}
	return nil
}

// claimedSigner returns the first end-entity certificate of the signature, or nil.
func (f *file) claimedSigner() *cert.Certificate {
	for _, der := range f.Signature.Certificates {
		if c, err := cert.Parse(der); err == nil && !c.IsCA() {
			return c
		}
	}
	return nil
}

// summary describes a file that has been verified.
func (f *file) summary(signer *cert.Certificate) (s *Summary, err error) {
	s = &Summary{Lot: f.Description.Lot, Created: f.Description.Created, Protection: Protection(f.FileKey.Method), Signer: signer}
	if f.FileKey.Recipient != nil {
		s.Recipient, err = cert.Parse(f.FileKey.Recipient)
		if err != nil {
			return nil, refusef("the recipient's certificate: %w", err)
		}
	}
	for _, der := range f.Description.Certificates {
		c, err := cert.Parse(der)
		if err != nil {
			return nil, refusef("a CA certificate: %w", err)
		}
		s.CAs = addNew(s.CAs, c)
	}
	for _, m := range f.meters {
		listed := Meter{Title: m.title, Certificates: len(m.certificates)}
		for _, k := range m.keys {
			listed.Keys = append(listed.Keys, k.name)
		}
		s.Meters = append(s.Meters, listed)
	}
	return s, nil
}

// Inspect describes a shipment without decrypting it. It checks the signature
// with the certificate that the file itself holds. That shows that the file is
// intact, but not who made it.
func Inspect(ctx context.Context, r io.Reader) (*Summary, error) {
	f, err := readFile(ctx, r, keys.P256, keys.P384, keys.GOST)
	if err != nil {
		return nil, err
	}
	signer := f.claimedSigner()
	if signer == nil {
		return nil, refusef("its signature does not hold the signer's certificate")
	}
	if err := f.verify(signer); err != nil {
		return nil, err
	}
	return f.summary(signer)
}
