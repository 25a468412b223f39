package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/templates"
)

// InitOptions describes a new PKI. Only Name and a choice about the passphrase
// are needed.
type InitOptions struct {
	// Name begins the CAs' common names, "NAME Root CA" and "NAME Sub-CA".
	Name string
	// Suite is that of both CAs. The default is [keys.P256].
	Suite keys.Suite
	// Policies go into certificates whose template names none. Without any,
	// anyPolicy is written where the profile demands a policy.
	Policies []cert.OID
	// RootTemplate and SubTemplate replace the built-in "root" and "sub-ca".
	RootTemplate, SubTemplate *templates.Template

	// Passphrase is called with the path of each new key, and returns what
	// encrypts it. It may be nil only with NoPassphrase.
	Passphrase   func(key string) ([]byte, error)
	NoPassphrase bool
	// Now is the clock. The default is time.Now.
	Now func() time.Time
}

// A newborn is a CA that exists in memory only.
type newborn struct {
	name, parent string
	key          *keys.PrivateKey
	cert         *cert.Certificate
	template     *templates.Template
	warnings     []string
	keyFile      []byte
}

// Init founds a PKI in dir, with the CAs "root" and "sub", and returns their
// certificates in that order. It overwrites nothing, and leaves nothing behind
// if it fails.
func Init(ctx context.Context, dir string, opts InitOptions) ([]*Issued, error) {
	p := &PKI{dir: dir, opts: Options{Now: opts.Now}}
	if p.opts.Now == nil {
		p.opts.Now = time.Now
	}
	if err := p.checkVacant("root", "sub"); err != nil {
		return nil, err
	}
	name := strings.TrimSpace(opts.Name)
	if name == "" {
		return nil, errors.New("a PKI needs a name")
	}
	root, err := p.conceive("root", name+" Root CA", nil, opts.RootTemplate, opts)
	if err != nil {
		return nil, err
	}
	sub, err := p.conceive("sub", name+" Sub-CA", root, opts.SubTemplate, opts)
	if err != nil {
		return nil, err
	}
	born := []*newborn{root, sub}
	for _, n := range born {
		if n.keyFile, err = sealKey(n.key, p.keyPath(keyRef(n.name)), opts.Passphrase, opts.NoPassphrase); err != nil {
			return nil, err
		}
	}
	return p.found(ctx, born, opts.Policies)
}

func (p *PKI) checkVacant(names ...string) error {
	paths := []string{filepath.Join(p.dir, store.FileName)}
	for _, name := range names {
		paths = append(paths, p.keyPath(keyRef(name)), p.certPath(name))
	}
	for _, path := range paths {
		if _, err := os.Lstat(path); err == nil {
			return hint.With(fmt.Errorf("%s already holds a PKI, or part of one: %s: %w", p.dir, path, fs.ErrExist), "choose another folder with --dir")
		}
	}
	return nil
}

// conceive makes a CA's key and certificate. Without a parent it is a root.
func (p *PKI) conceive(name, commonName string, parent *newborn, t *templates.Template, opts InitOptions) (n *newborn, err error) {
	builtin := "sub-ca"
	if parent == nil {
		builtin = "root"
	}
	if t == nil {
		if t, err = templates.Builtin(builtin); err != nil {
			return nil, err
		}
	}
	if !t.Profile().IsCA() || t.Profile().IsRoot() != (parent == nil) {
		return nil, fmt.Errorf("template %q has the profile %v, and cannot make the %s", t.Name(), t.Profile(), builtin)
	}
	n = &newborn{name: name, template: t}
	if n.key, err = keys.Generate(cmp.Or(opts.Suite, keys.P256)); err != nil {
		return nil, err
	}
	in, issuer := templates.Input{Key: n.key.Public(), CommonName: commonName, Policies: opts.Policies}, n
	if parent != nil {
		in.Issuer, issuer, n.parent = parent.cert, parent, parent.name
	}
	approved, warnings, err := p.build(t, in)
	if err != nil {
		return nil, err
	}
	n.warnings = warnings
	n.cert, err = signer{issuer.key}.signCertificate(approved)
	return n, err
}

// sealKey returns the content of a key's file.
func sealKey(key *keys.PrivateKey, path string, passphrase func(string) ([]byte, error), none bool) ([]byte, error) {
	var secret []byte
	if !none && passphrase != nil {
		var err error
		if secret, err = passphrase(path); err != nil {
			return nil, err
		}
	}
	if !none && len(secret) == 0 {
		return nil, fmt.Errorf("%s needs a passphrase, or the explicit choice of none", path)
	}
	return key.PEM(secret)
}

// found writes a new PKI. The store's commit comes last, and makes it one.
func (p *PKI) found(ctx context.Context, born []*newborn, policies []cert.OID) (issued []*Issued, err error) {
	var made []string // by this call, and handed to nobody yet
	defer func() {
		if err != nil {
			for _, path := range slices.Backward(made) {
				_ = os.Remove(path) // err is what matters
			}
		}
	}()
	for _, folder := range []struct {
		name string
		mode fs.FileMode
	}{{".", 0o755}, {"certs", 0o755}, {"keys", 0o700}} {
		path := filepath.Join(p.dir, folder.name)
		if _, err := os.Stat(path); err != nil {
			made = append(made, path)
		}
		if err := durable.MkdirAll(path, folder.mode); err != nil {
			return nil, err
		}
	}
	write := func(path string, data []byte, mode fs.FileMode) error {
		err := durable.WriteNew(path, data, mode)
		if err == nil {
			made = append(made, path)
		}
		return err
	}
	for _, n := range born {
		if err := write(p.keyPath(keyRef(n.name)), n.keyFile, 0o600); err != nil {
			return nil, err
		}
		if err := write(p.certPath(n.name), n.cert.PEM(), 0o644); err != nil {
			return nil, err
		}
	}
	if p, err = open(ctx, p.dir, p.opts, store.Create); err != nil {
		return nil, err
	}
	defer p.Close()
	made = append(made, filepath.Join(p.dir, store.FileName))
	err = p.update(ctx, func(tx *store.Tx) error {
		for _, n := range born {
			record, err := n.record(tx, actorOf(ctx))
			if err != nil {
				return err
			}
			issued = append(issued, &Issued{Record: view(record, n.cert, p.now()), Warnings: n.warnings})
		}
		return writePolicies(tx, actorOf(ctx), policies)
	})
	if err != nil {
		return nil, err
	}
	return issued, nil
}

func (n *newborn) record(tx *store.Tx, actor string) (*store.Certificate, error) {
	if err := tx.PutCA(actor, &store.CA{Name: n.name, Parent: n.parent, Status: store.Active, Certificate: n.cert.Raw(), KeyRef: keyRef(n.name)}); err != nil {
		return nil, err
	}
	if err := keepTemplate(tx, actor, n.template); err != nil {
		return nil, err
	}
	record := recordOf(cmp.Or(n.parent, n.name), n.cert)
	setTemplate(record, n.template)
	return record, tx.AddCertificates(store.Addition{Actor: actor, Certificate: record})
}
