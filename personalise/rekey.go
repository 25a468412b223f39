package personalise

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// RekeyOptions say which key is replaced, and how.
type RekeyOptions struct {
	// File is the meter's [dlms.KeyFile], which gives the old keys and gets the
	// new one. No other meter may use it.
	File string
	Key  dlms.KeyID
	// Agree derives the key by key agreement, instead of generating it here and
	// transferring it under the master key. That needs the client's signing key
	// and certificate, and Trust for the meter's. See [dlms.Client.AgreeKey] for
	// its risk.
	Agree bool
	Trust Trust
}

// Rekey replaces one of a meter's symmetric keys, and returns the meter's title.
// It is [RekeyTask] for one key in a key file.
func Rekey(ctx context.Context, meter dlms.Config, o RekeyOptions) (title systitle.Title, err error) {
	task, err := RekeyTask(RekeyPlan{File: o.File, Names: []vault.Name{vault.Name(o.Key.String())}, Agree: o.Agree, Trust: o.Trust})
	if err != nil {
		return title, err
	}
	result, err := task.Do(ctx, meter)
	if result.Title != nil {
		title = *result.Title
	}
	return title, err
}

// A RekeyPlan says which secrets are replaced, how, and where they are kept.
type RekeyPlan struct {
	// Either Vault or File gives the old secrets and gets the new ones. A vault needs
	// each meter's system title, and adds a meter that it does not know, with the
	// secrets of its configuration. File is a [dlms.KeyFile] that no other meter uses.
	Vault *vault.Vault
	File  string
	// Lot, if not empty, becomes each meter's lot in the vault.
	Lot string

	// Names are the secrets to replace. If it is empty, all known secrets are
	// replaced, and the kek is agreed if the suite allows that.
	Names []vault.Name
	// NewKeys are sent in place of random ones, such as a fleet's broadcast key.
	NewKeys dlms.Secrets
	// Agree derives each of the Names by key agreement. See [dlms.Client.AgreeKey]
	// for its risk. An agreement needs the client's signing key and certificate, and
	// Trust for the meter's.
	Agree bool
	Trust Trust
	// TransferKEK sends the new kek under the old one, even if Names is empty.
	TransferKEK bool
	// Before makes a secret due again if the vault gave it to the meter before this
	// time. Any other secret that the vault gave it is kept.
	Before time.Time
	// DryRun associates with each meter, and says in the Result what would be done.
	DryRun bool
}

// A KeyChange is what happened to one secret.
type KeyChange struct {
	Name    vault.Name `json:"name"`
	Outcome KeyOutcome `json:"outcome"`
	// Tested is true if the meter was shown to use the new secret.
	Tested bool `json:"tested"`
}

// A KeyOutcome says whether and how a secret was replaced.
type KeyOutcome string

// The outcomes.
const (
	KeyTransferred KeyOutcome = "transferred"
	KeyAgreed      KeyOutcome = "agreed"
	KeyRecovered   KeyOutcome = "recovered" // the meter had the secret of an interrupted run
	KeyKept        KeyOutcome = "kept"      // an earlier run replaced it
	KeySkipped     KeyOutcome = "skipped"   // a warning says why
)

// IsNew reports whether the run replaced the secret.
func (k KeyChange) IsNew() bool { return k.Outcome != KeyKept && k.Outcome != KeySkipped }

// rekeyOrder puts each secret after the key that protects it on its way to the meter.
var rekeyOrder = []vault.Name{vault.KEK, vault.GUEK, vault.GAK, vault.GBEK, vault.HLSSecret, vault.Password}

// RekeyTask returns the task that replaces a meter's symmetric keys, its HLS secret and
// its password, starting with the kek.
//
// A new secret is stored beside the old one before it is sent or used. It takes the
// old one's place only after a test: an association that needs it, or for the kek a
// transfer of the key under itself. If an agreed key fails the test, the other known
// derivations are tried. Each run first finds out how an interrupted change ended.
//
// A gbek protects only broadcasts, which a meter does not answer, so it is not
// tested and the meter's acknowledgement is trusted. The same applies to a guek or
// gak that is transferred to a meter which accepts no authenticated APDUs from
// this client.
func RekeyTask(plan RekeyPlan) (*Task, error) {
	if err := plan.check(); err != nil {
		return nil, err
	}
	return &Task{
		kind:   rekeyKind,
		dryRun: plan.DryRun,
		checkList: func(meters []Meter) error {
			if plan.Vault == nil {
				return hint.Suggest(errors.New("a list of meters needs a vault for their new keys"), hint.RekeyUseVault)
			}
			return checkDistinct(meters, everyMeter)
		},
		do: func(ctx context.Context, row taskRow) (*Result, error) {
			result := &Result{}
			r, err := startRekey(ctx, plan, plan.Trust.withRecordedCertificate(ctx, row.Config), result)
			if err != nil {
				return result, err
			}
			return result, r.replaceAll(ctx)
		},
	}, nil
}

func (p *RekeyPlan) check() error {
	if (p.Vault == nil) == (p.File == "") {
		return errors.New("the new keys need either a vault or a key file")
	}
	for _, name := range p.Names {
		_, isGlobal := globalKeys[name]
		switch {
		case !slices.Contains(rekeyOrder, name):
			return name.Check(nil)
		case p.Agree && !isGlobal:
			return fmt.Errorf("the %s cannot be agreed: only a guek, gak, gbek or kek can", name)
		case p.Agree && p.given(name) != nil:
			return fmt.Errorf("the %s cannot be both agreed and given", name)
		}
	}
	isGiven := func(name vault.Name) bool { return p.given(name) != nil }
	if len(p.Names) > 0 && hasSecrets(p.NewKeys) && !slices.ContainsFunc(p.Names, isGiven) {
		return errors.New("the new keys that were given include none of those to be replaced")
	}
	return nil
}

// given returns the value that the plan has for a secret, or nil.
func (p *RekeyPlan) given(name vault.Name) []byte {
	if value := *secretIn(&p.NewKeys, name); len(value) > 0 {
		return value
	}
	return nil
}

// agrees reports whether a secret is replaced by key agreement. Only the kek is by
// default: no association needs it, so an agreement whose reply is lost can be repeated.
func (p *RekeyPlan) agrees(name vault.Name, suite dlms.Suite) bool {
	if len(p.Names) > 0 {
		return p.Agree
	}
	return name == vault.KEK && !p.TransferKEK && p.given(name) == nil && checkSuiteHasCertificates(suite) == nil
}

// A rekeying is the replacement of one meter's secrets.
type rekeying struct {
	RekeyPlan
	meter  dlms.Config // with the secrets that the meter is known to hold
	store  keyStore
	names  []vault.Name // to be replaced, in order
	result *Result
	sent   map[vault.Name]bool // replaced in this run, or in a dry run due
}

// startRekey checks the plan against the meter's configuration, and finds the secrets
// that the meter holds. It changes nothing in the meter.
func startRekey(ctx context.Context, plan RekeyPlan, meter dlms.Config, result *Result) (_ *rekeying, err error) {
	r := &rekeying{RekeyPlan: plan, meter: meter, result: result, sent: map[vault.Name]bool{}}
	if plan.Vault != nil {
		r.store, err = openVaultStore(ctx, plan.Vault, plan.Lot, meter)
	} else {
		r.store, err = openFileStore(plan.File)
	}
	if err != nil {
		return nil, err
	}
	r.meter.Secrets = r.store.secrets()
	r.names = slices.DeleteFunc(slices.Clone(rekeyOrder), func(name vault.Name) bool { return !r.includes(name) })
	if err := r.checkMeans(); err != nil {
		return nil, err
	}
	if err := r.recoverInterrupted(ctx); err != nil {
		return nil, err
	}
	if plan.Vault == nil && !plan.DryRun {
		return r, nil
	}
	if err := r.withClient(ctx, r.meter, func(c *dlms.Client) error { return r.checkTitle(ctx, c) }); err != nil {
		return nil, err
	}
	if plan.DryRun {
		return r, nil
	}
	return r, inStep(r.store.reached(ctx), "add the meter to the vault")
}

// checkTitle reads the system title if the association has not shown it. Otherwise
// another meter with the same password could get the secrets of this record.
func (r *rekeying) checkTitle(ctx context.Context, c *dlms.Client) error {
	if r.Vault == nil || c.Title() != (systitle.Title{}) {
		return nil
	}
	_, err := c.ReadTitle(ctx)
	return inStep(err, "read the system title")
}

// includes reports whether the plan covers a secret.
func (r *rekeying) includes(name vault.Name) bool {
	suite := r.meter.Model.Suite
	switch {
	case len(r.Names) > 0:
		return slices.Contains(r.Names, name)
	case name == vault.GAK && suite >= dlms.Suite8:
		return false
	}
	return len(r.current(name))+len(r.given(name))+len(r.store.candidates(name)) > 0 || r.agrees(name, suite)
}

func (r *rekeying) current(name vault.Name) []byte { return *secretIn(&r.meter.Secrets, name) }

// checkMeans refuses a plan that would fail halfway for lack of a key.
func (r *rekeying) checkMeans() error {
	suite := r.meter.Model.Suite
	hasKEK := len(r.meter.Secrets.KEK) > 0
	for _, name := range r.names {
		_, isGlobal := globalKeys[name]
		given := r.given(name)
		switch {
		case isGlobal && given != nil && len(given) != suite.KeySize():
			return fmt.Errorf("the new %s has %d bytes, but a key of suite %v has %d", name, len(given), suite, suite.KeySize())
		case name == vault.HLSSecret && given != nil:
			if err := checkHLSSecret(r.meter.Model, given); err != nil {
				return err
			}
		case r.agrees(name, suite):
			_, err := signingCertificate(r.meter)
			if err != nil && len(r.Names) == 0 && r.isDue(name) {
				return hint.Suggest(fmt.Errorf("the kek cannot be agreed: %w", err), hint.RekeyAgreeOrTransfer)
			}
			hasKEK = hasKEK || name == vault.KEK
		case isGlobal && !hasKEK:
			return hint.Suggest(fmt.Errorf("%s has no kek, under which a new key is transferred", r.store.path()), hint.RekeyNeedsKEK)
		}
	}
	return nil
}

// recoverInterrupted confirms each candidate that the meter turns out to hold. A change
// that the meter did not make stays unfinished, and is repeated if the plan covers it.
func (r *rekeying) recoverInterrupted(ctx context.Context) error {
	// The kek is last, because its test needs an association. A gbek has no test.
	for _, name := range []vault.Name{vault.GUEK, vault.GAK, vault.HLSSecret, vault.Password, vault.KEK} {
		if len(r.store.candidates(name)) == 0 || r.DryRun && name == vault.KEK {
			continue
		}
		value, err := r.findSecret(ctx, name)
		switch {
		case err != nil:
		case r.DryRun:
			*secretIn(&r.meter.Secrets, name) = value
		default:
			if err := r.confirm(ctx, KeyChange{name, KeyRecovered, true}, value); err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// isDue reports whether a secret still has to be replaced.
func (r *rekeying) isDue(name vault.Name) bool {
	if len(r.store.candidates(name)) > 0 {
		return true
	}
	if given := r.given(name); given != nil {
		return !bytes.Equal(given, r.current(name))
	}
	replaced := r.store.replacedAt(name)
	if replaced.IsZero() || replaced.Before(r.Before) {
		return true
	}
	// Whoever knew the key that protected a secret on its way may know the secret too.
	protector := vault.GUEK
	if _, isGlobal := globalKeys[name]; isGlobal {
		protector = vault.KEK
	}
	return slices.Contains(r.names, protector) && (r.sent[protector] || replaced.Before(r.store.replacedAt(protector)))
}

// replaceAll replaces each secret of the plan that is due.
func (r *rekeying) replaceAll(ctx context.Context) error {
	for _, name := range r.names {
		if !r.isDue(name) {
			r.noteKept(name)
			continue
		}
		err := r.replace(ctx, name)
		if unusable, ok := errors.AsType[unusedSecretError](err); ok && len(r.Names) == 0 {
			r.skip(name, unusable.Error()+"; replace it with the model of the client that does")
			continue
		}
		if err != nil {
			return err
		}
		r.sent[name] = true
	}
	// Not every meter has a gbek, so one is sent only if a value shows that this meter does.
	if len(r.Names) == 0 && slices.Contains(r.names, vault.GUEK) && !slices.Contains(r.names, vault.GBEK) {
		r.skip(vault.GBEK, "no value is known for it; if the meter has one, replace it by name")
	}
	return nil
}

func (r *rekeying) skip(name vault.Name, reason string) {
	r.result.Keys = append(r.result.Keys, KeyChange{Name: name, Outcome: KeySkipped})
	r.warn("the %s was not replaced: %s", name, reason)
}

func (r *rekeying) noteKept(name vault.Name) {
	if !slices.ContainsFunc(r.result.Keys, func(k KeyChange) bool { return k.Name == name }) {
		r.result.Keys = append(r.result.Keys, KeyChange{Name: name, Outcome: KeyKept})
	}
}

func (r *rekeying) warn(format string, args ...any) {
	r.result.Warnings = append(r.result.Warnings, fmt.Sprintf(format, args...))
}
