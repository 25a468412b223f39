package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/dlmsca/dlmsca/ca/internal/hierarchy"
	"github.com/dlmsca/dlmsca/ca/internal/records"
	"github.com/dlmsca/dlmsca/ca/internal/signing"
	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/templates"
)

// InitOptions describes a new PKI. Only Name and Key are needed.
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
	// RootOnly leaves out the Sub-CA, for a root that is kept offline.
	RootOnly bool

	// Key says how both keys are kept.
	Key KeyOptions
	// RootKey, if set, takes its place for the root.
	RootKey *KeyOptions

	// Now is the clock. The default is time.Now.
	Now func() time.Time
}

// Init creates a PKI in dir, with the CAs "root" and "sub", and returns their
// certificates in that order. It overwrites nothing. If it fails or is
// interrupted, it can be called again.
func Init(ctx context.Context, dir string, opts InitOptions) (issuedCAs []*Issued, err error) {
	p, cas, err := openOrCreate(ctx, dir, Options{Now: opts.Now})
	if err != nil {
		return nil, err
	}
	defer p.Close()
	if err := p.checkEmpty(cas); err != nil {
		return nil, err
	}
	specs, err := opts.specs()
	if err != nil {
		return nil, err
	}
	var generated []*unsavedCA
	for _, spec := range specs {
		if generated != nil {
			spec.parent = generated[0].Authority
		}
		created, err := p.generateCA(ctx, cas, spec)
		if err != nil {
			return nil, err
		}
		generated = append(generated, created)
	}
	_, err = p.changeCAs(ctx, "root", func(tx *caTx) error {
		if err := p.checkEmpty(tx.Hierarchy); err != nil {
			return err
		}
		for _, created := range generated {
			issued, err := tx.saveCA(created)
			if err != nil {
				return err
			}
			issuedCAs = append(issuedCAs, issued)
			issued.Warnings = tx.warnings
			tx.warnings = nil
		}
		return records.WritePolicies(tx.store, tx.actor, opts.Policies)
	})
	if err != nil {
		return nil, err
	}
	return issuedCAs, nil
}

func (p *PKI) checkEmpty(cas *hierarchy.Hierarchy) error {
	if len(cas.All) == 0 {
		return nil
	}
	// This call may repeat an Init that was interrupted. A folder without the key
	// only points to the database of another folder, and must stay as it is.
	if root := cas.Find("root"); root != nil && p.info(cas, root).KeyHere {
		_ = p.folder.WriteCertificateFiles(cas)
	}
	return hint.Suggest(errOccupied(p.folder.Dir, p.store.String()), hint.ChooseFolderOrAddCA)
}

func (o InitOptions) specs() ([]caSpec, error) {
	name := strings.TrimSpace(o.Name)
	if name == "" {
		return nil, errors.New("a PKI needs a name")
	}
	sub := caSpec{name: "sub", template: o.SubTemplate, suite: cmp.Or(o.Suite, keys.P256), policies: o.Policies, key: signing.KeyOptions(o.Key)}
	root := sub
	root.name = "root"
	root.template = o.RootTemplate
	if o.RootKey != nil {
		root.key = signing.KeyOptions(*o.RootKey)
	}
	if err := cmp.Or(checkKind(o.RootTemplate, true), checkKind(o.SubTemplate, false)); err != nil {
		return nil, err
	}
	if err := root.setSubject(name+" Root CA", "root"); err != nil {
		return nil, err
	}
	if o.RootOnly {
		return []caSpec{root}, nil
	}
	if sub.key.NamesKey() && root.key.HSM == sub.key.HSM {
		return nil, hint.Suggest(errors.New("the HSM's URI names one key, but there are two CAs"), hint.NameTokenOrRootKey)
	}
	if err := sub.setSubject(name+" Sub-CA", "sub-ca"); err != nil {
		return nil, err
	}
	return []caSpec{root, sub}, sub.key.Check(sub.suite)
}

// checkKind refuses a template that was named for the other kind of CA.
func checkKind(t *templates.Template, root bool) error {
	if t == nil || t.Profile().IsCA() && t.Profile().IsRoot() == root {
		return nil
	}
	kind := profiles.SubCA
	if root {
		kind = profiles.Root
	}
	return fmt.Errorf("template %q has the profile %v, and cannot make the %v", t.Name(), t.Profile(), kind)
}
