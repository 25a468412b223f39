package ca

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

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
	// RootOnly leaves out the Sub-CA, for a root that lives offline.
	RootOnly bool

	// Key says how both keys are kept.
	Key KeyOptions
	// RootKey, if set, takes its place for the root.
	RootKey *KeyOptions

	// Now is the clock. The default is time.Now.
	Now func() time.Time
}

// Init founds a PKI in dir, with the CAs "root" and "sub", and returns their
// certificates in that order. It overwrites nothing. If it fails or is cut off,
// it can be called again.
func Init(ctx context.Context, dir string, opts InitOptions) (founded []*Issued, err error) {
	p, r, err := openToFound(ctx, dir, Options{Now: opts.Now})
	if err != nil {
		return nil, err
	}
	defer p.Close()
	if err := p.checkVacant(r); err != nil {
		return nil, err
	}
	plans, err := opts.plans()
	if err != nil {
		return nil, err
	}
	var born []*newborn
	for _, pl := range plans {
		if born != nil {
			pl.parent = born[0].authority
		}
		n, err := p.conceive(ctx, r, pl)
		if err != nil {
			return nil, err
		}
		born = append(born, n)
	}
	_, err = p.reform(ctx, "root", func(f *reform) error {
		if err := p.checkVacant(f.roster); err != nil {
			return err
		}
		for _, n := range born {
			issued, err := f.enrol(n)
			if err != nil {
				return err
			}
			founded = append(founded, issued)
			issued.Warnings, f.warnings = f.warnings, nil
		}
		return writePolicies(f.tx, f.actor, opts.Policies)
	})
	if err != nil {
		return nil, err
	}
	return founded, nil
}

func (p *PKI) checkVacant(r *roster) error {
	if len(r.all) == 0 {
		return nil
	}
	// This may be the repeat of an Init that was cut off. Without the key, the
	// folder only names another's database, and must stay as it is.
	if root := r.find("root"); root != nil && p.info(r, root).KeyHere {
		_ = p.folder.writeCertificateFiles(r)
	}
	return hint.With(errOccupied(p.folder.Dir, p.store.String()), "choose another folder with --dir, or add a CA: dlmsca ca add --help")
}

func (o InitOptions) plans() ([]plan, error) {
	name := strings.TrimSpace(o.Name)
	if name == "" {
		return nil, errors.New("a PKI needs a name")
	}
	sub := plan{name: "sub", template: o.SubTemplate, suite: cmp.Or(o.Suite, keys.P256), policies: o.Policies, key: keyOptions(o.Key)}
	root := sub
	if root.name, root.template = "root", o.RootTemplate; o.RootKey != nil {
		root.key = keyOptions(*o.RootKey)
	}
	if err := cmp.Or(checkKind(o.RootTemplate, true), checkKind(o.SubTemplate, false), root.named(name+" Root CA", "root")); err != nil {
		return nil, err
	}
	if o.RootOnly {
		return []plan{root}, nil
	}
	if sub.key.namesKey() && root.key.HSM == sub.key.HSM {
		return nil, hint.With(errors.New("the HSM's URI names one key, but there are two CAs"), "name only the token, or the root's key with --root-hsm")
	}
	err := cmp.Or(sub.named(name+" Sub-CA", "sub-ca"), sub.key.check(sub.suite))
	return []plan{root, sub}, err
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
