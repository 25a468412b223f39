package personalise

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// A keyStore holds one meter's secrets while they are replaced. It is a key file or
// a record of a vault. Each change is on disk when its method returns.
type keyStore interface {
	path() string
	// secrets are those that the meter is known to hold.
	secrets() dlms.Secrets
	// candidates are the secrets of an unfinished change. The meter holds one of
	// them, or still holds the old one.
	candidates(vault.Name) [][]byte
	// replacedAt is zero unless the store shows that it gave the meter this secret.
	replacedAt(vault.Name) time.Time

	// reached is called once the meter has accepted the secrets.
	reached(context.Context) error
	// prepareAgreement fails if an agreed key could not be saved.
	prepareAgreement(context.Context, vault.Name) error
	propose(ctx context.Context, name vault.Name, candidates ...[]byte) error
	confirm(ctx context.Context, name vault.Name, value []byte) error
	// rescue tries to save a secret elsewhere after the store has failed, and returns
	// that failure.
	rescue(name vault.Name, value []byte, failure error) error
}

// globalKeys are the secrets that Security setup replaces. The others belong to an
// association object.
var globalKeys = map[vault.Name]dlms.KeyID{vault.GUEK: dlms.GUEK, vault.GAK: dlms.GAK, vault.GBEK: dlms.GBEK, vault.KEK: dlms.KEK}

// secretIn returns the place of a secret in s.
func secretIn(s *dlms.Secrets, name vault.Name) *[]byte {
	return map[vault.Name]*[]byte{
		vault.GUEK: &s.GUEK, vault.GAK: &s.GAK, vault.GBEK: &s.GBEK, vault.KEK: &s.KEK,
		vault.HLSSecret: &s.HLSSecret, vault.Password: &s.Password,
	}[name]
}

// LookUpKeys gives a configuration the secrets that a vault holds for its MeterTitle.
// The configuration keeps those of its own that the vault lacks. The result names the
// secrets whose change is unfinished, and which the meter may therefore not accept.
//
// It is an error if neither has any secret.
func LookUpKeys(ctx context.Context, v *vault.Vault, meter *dlms.Config) (unfinished []vault.Name, err error) {
	if meter.MeterTitle == nil && hasSecrets(meter.Secrets) {
		return nil, nil
	}
	store, err := openVaultStore(ctx, v, "", *meter)
	if err != nil {
		return nil, err
	}
	meter.Secrets = store.secrets()
	return store.record.Unfinished(), nil
}

func hasSecrets(s dlms.Secrets) bool { return len(vault.NewMeter(systitle.Title{}, "", s).Keys) > 0 }

// A vaultStore is a meter's record in a vault.
type vaultStore struct {
	vault  *vault.Vault
	record *vault.Meter
	lot    string
	given  dlms.Secrets // used where the record has none
	suite  dlms.Suite
}

func openVaultStore(ctx context.Context, v *vault.Vault, lot string, meter dlms.Config) (*vaultStore, error) {
	// A meter names itself only to a client that has its keys. Without the system title,
	// a rerun could not find the keys that an interrupted run has given it.
	if meter.MeterTitle == nil {
		return nil, hint.Suggest(errors.New("the meter's system title is needed to find its keys in the vault"), hint.MeterGiveTitle)
	}
	s := &vaultStore{vault: v, record: &vault.Meter{Title: *meter.MeterTitle}, lot: lot, given: meter.Secrets, suite: meter.Model.Suite}
	err := s.reload(ctx)
	if !errors.Is(err, vault.ErrUnknownMeter) {
		return s, err
	}
	if !hasSecrets(s.given) {
		return nil, refuse(hint.MeterNotInVault, "%s has no keys for the meter %v", v.Path(), s.record.Title)
	}
	return s, nil
}

func (s *vaultStore) reload(ctx context.Context) error {
	record, err := s.vault.Meter(ctx, s.record.Title)
	if err != nil {
		return stationError{err}
	}
	s.record = record
	return nil
}

// afterWrite reads the record again, unless writing it failed.
func (s *vaultStore) afterWrite(ctx context.Context, err error) error {
	if err != nil {
		return stationError{err}
	}
	return s.reload(context.WithoutCancel(ctx))
}

func (s *vaultStore) path() string { return s.vault.Path() }

func (s *vaultStore) secrets() dlms.Secrets {
	secrets := s.given
	for _, k := range s.record.Keys {
		if k.Value != nil {
			*secretIn(&secrets, k.Name) = k.Value
		}
	}
	return secrets
}

func (s *vaultStore) candidates(name vault.Name) [][]byte { return s.record.Key(name).Candidates }

func (s *vaultStore) replacedAt(name vault.Name) time.Time {
	if k := s.record.Key(name); k.Origin == vault.Rekeyed {
		return k.Since
	}
	return time.Time{}
}

func (s *vaultStore) reached(ctx context.Context) error {
	changes := s.lot != "" && s.lot != s.record.Lot
	for _, name := range vault.Names() {
		if s.record.Key(name).Value == nil && len(*secretIn(&s.given, name)) > 0 {
			changes = true
		}
	}
	if !changes {
		return nil
	}
	return s.afterWrite(ctx, s.vault.Add(ctx, s.record.Title, s.lot, s.given))
}

// prepareAgreement marks the change of a kek as unfinished, with a random candidate.
// After a lost reply the meter works as before but has a kek that nobody knows, and
// the vault must not present the old one as valid.
func (s *vaultStore) prepareAgreement(ctx context.Context, name vault.Name) error {
	if name == vault.KEK && len(s.candidates(name)) == 0 {
		return s.propose(ctx, name, randomBytes(s.suite.KeySize()))
	}
	return s.afterWrite(ctx, s.vault.Add(ctx, s.record.Title, "", dlms.Secrets{})) // It tests that the file is writable.
}

func (s *vaultStore) propose(ctx context.Context, name vault.Name, candidates ...[]byte) error {
	return s.afterWrite(ctx, s.vault.Propose(ctx, s.record.Title, name, candidates...))
}

func (s *vaultStore) confirm(ctx context.Context, name vault.Name, value []byte) error {
	return s.afterWrite(ctx, s.vault.Confirm(ctx, s.record.Title, name, value))
}

// rescue saves nothing, because the user of a vault expects no key in a plain file.
func (*vaultStore) rescue(_ vault.Name, _ []byte, failure error) error { return failure }

// recordInVault adds a meter that has accepted the secrets of its configuration.
func recordInVault(ctx context.Context, v *vault.Vault, lot string, meter dlms.Config, dryRun bool) error {
	if !hasSecrets(meter.Secrets) {
		return nil
	}
	store, err := openVaultStore(ctx, v, lot, meter)
	if err != nil {
		return err
	}
	known := store.secrets()
	for _, name := range []vault.Name{vault.GUEK, vault.GAK, vault.HLSSecret, vault.Password} {
		used := *secretIn(&meter.Secrets, name)
		if len(used) > 0 && !bytes.Equal(used, *secretIn(&known, name)) {
			conflict := refusal{fmt.Errorf("%s holds another %s for the meter %v", v.Path(), name, meter.MeterTitle)}
			return hint.Suggest(conflict, hint.MeterOtherKeysInVault)
		}
	}
	if dryRun {
		return nil
	}
	return store.reached(ctx)
}
