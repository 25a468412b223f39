package personalise

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/vault"
)

// replace changes one secret, tests it, and confirms it in the store.
func (r *rekeying) replace(ctx context.Context, name vault.Name) error {
	change := KeyChange{Name: name, Outcome: KeyTransferred}
	verb := "transfer"
	if r.agrees(name, r.meter.Model.Suite) {
		change.Outcome = KeyAgreed
		verb = "agree"
	}
	var err error
	change.Tested, err = r.checkTestable(ctx, name)
	if err != nil {
		return err
	}
	if name == vault.KEK && len(r.Names) == 0 && change.Outcome == KeyTransferred {
		r.warn("the new kek is sent under the old one, so whoever has the old kek and a recording of this exchange can read every new key")
	}
	if r.DryRun {
		r.result.Planned = append(r.result.Planned, fmt.Sprintf("%s a new %s", verb, name))
		return nil
	}
	wasFinished := len(r.store.candidates(name)) == 0
	if change.Outcome == KeyAgreed {
		err = r.agree(ctx, name)
	} else {
		err = r.transfer(ctx, name)
	}
	if wasFinished && errors.Is(err, dlms.ErrRefused) {
		r.abandon(ctx, change)
	}
	if err != nil {
		return r.withRepeatHint(err, change)
	}
	value := r.store.candidates(name)[0]
	if change.Tested {
		value, err = r.findSecret(ctx, name)
	}
	if err != nil {
		return r.withTestHint(err, change)
	}
	return r.confirm(ctx, change, value)
}

// abandon ends a change that the meter has refused, if the meter still has the old secret.
// Otherwise a vault would show it as unfinished for ever. The refusal is what the caller
// reports, so a failure here is ignored.
func (r *rekeying) abandon(ctx context.Context, change KeyChange) {
	old := r.current(change.Name)
	if r.Vault == nil || len(old) == 0 || len(r.store.candidates(change.Name)) == 0 {
		return
	}
	if !change.Tested || r.test(ctx, change.Name, old) == nil {
		_ = r.store.confirm(ctx, change.Name, old)
	}
}

// withRepeatHint says how to go on after a change that may have reached the meter.
func (r *rekeying) withRepeatHint(err error, change KeyChange) error {
	switch {
	case len(r.store.candidates(change.Name)) == 0, isRefusal(err):
		return err
	case change.Outcome == KeyAgreed:
		return hint.Append(err, hint.RekeyRepeat)
	}
	return hint.Append(err, hint.RekeyFinish, change.Name, r.store.path())
}

// withTestHint explains why a meter does not use the secret that it has acknowledged.
func (r *rekeying) withTestHint(err error, change KeyChange) error {
	name := change.Name
	switch {
	case !isRefusal(err):
		return hint.Append(err, hint.RekeyFinish, name, r.store.path())
	case change.Outcome == KeyAgreed:
		return hint.Suggest(err, hint.RekeyUnknownDerivation, len(r.store.candidates(name)), r.store.path(), name)
	}
	return hint.Suggest(err, hint.RekeyAfterRestart, name, r.store.path())
}

// confirm records the secret that the meter holds now.
func (r *rekeying) confirm(ctx context.Context, change KeyChange, value []byte) error {
	if err := r.store.confirm(ctx, change.Name, value); err != nil {
		return inStep(r.store.rescue(change.Name, value, err), "replace the old %s in %s", change.Name, r.store.path())
	}
	*secretIn(&r.meter.Secrets, change.Name) = value
	r.result.Keys = slices.DeleteFunc(r.result.Keys, func(k KeyChange) bool { return k.Name == change.Name })
	r.result.Keys = append(r.result.Keys, change)
	return nil
}

// findSecret returns the first of the candidates that passes the test.
func (r *rekeying) findSecret(ctx context.Context, name vault.Name) ([]byte, error) {
	var first error
	// A meter may answer a wrong key with silence, so the next key is tried after any failure.
	for _, value := range r.store.candidates(name) {
		err := r.test(ctx, name, value)
		if err == nil {
			return value, nil
		}
		if first == nil {
			first = err
		}
	}
	return nil, inStep(first, "test the new %s", name)
}

// test returns nil if the meter holds a secret, and changes nothing in the meter.
func (r *rekeying) test(ctx context.Context, name vault.Name, value []byte) error {
	config := r.meter
	*secretIn(&config.Secrets, name) = value
	switch name {
	case vault.KEK:
		// Only under the right master key does the wrapped key pass its integrity check.
		return r.withClient(ctx, config, func(c *dlms.Client) error {
			return c.TransferKey(ctx, dlms.KEK, value, alreadySaved)
		})
	case vault.HLSSecret, vault.Password:
		config.Model.Mechanism = mechanismUsing(name, config.Model)
		if config.Model.Mechanism == nil {
			return unusedSecretError{client: config.Model.ClientAddress}
		}
	default:
		if !r.associationUsesKey(name) {
			config.Model.Protection |= dlms.Authenticated | dlms.Encrypted
		}
	}
	return r.associate(ctx, config)
}

func alreadySaved([]byte) error { return nil }

// mechanismUsing returns the mechanism by which the model's client proves an HLS secret
// or a password, or nil. LLS is never a guess, because it sends the password in clear.
func mechanismUsing(name vault.Name, m dlms.Model) *dlms.Mechanism {
	usesHLSSecret := []dlms.Mechanism{dlms.HLSAESECB, dlms.HLSMD5, dlms.HLSSHA1, dlms.HLSSHA256, dlms.HLSStreebog}
	switch {
	case m.Mechanism != nil && name == vault.Password && *m.Mechanism == dlms.LLS:
		return m.Mechanism
	case m.Mechanism != nil && name == vault.HLSSecret && slices.Contains(usesHLSSecret, *m.Mechanism):
		return m.Mechanism
	case m.Mechanism != nil, m.PreEstablished, name == vault.Password, m.Suite == dlms.Suite8:
		return nil
	case m.Suite == dlms.Suite9:
		return new(dlms.HLSStreebog)
	}
	return new(dlms.HLSSHA256)
}

// checkHLSSecret refuses a secret with which the client could not authenticate.
func checkHLSSecret(m dlms.Model, secret []byte) error {
	const size = 16
	switch mechanism := mechanismUsing(vault.HLSSecret, m); {
	case mechanism == nil:
	case *mechanism == dlms.HLSAESECB && len(secret) > size:
		return fmt.Errorf("the new hls_secret has %d bytes, but the mechanism %v takes at most %d", len(secret), mechanism, size)
	case *mechanism == dlms.HLSStreebog && len(secret) < size:
		return fmt.Errorf("the new hls_secret has %d bytes, but the mechanism %v needs %d or more (R 1323565.1.032, 7.5.2)", len(secret), mechanism, size)
	}
	return nil
}

// An unusedSecretError means that a client does not authenticate with an HLS secret or a
// password. A new one could not be tested, and might belong to another association.
type unusedSecretError struct{ client uint16 }

func (e unusedSecretError) Error() string {
	return fmt.Sprintf("client address %d does not authenticate with it", e.client)
}

func (unusedSecretError) Refused() bool { return true }
func (unusedSecretError) Hint() string  { return string(hint.RekeyUseOtherClient) }

// associationUsesKey reports whether the model's association fails under a wrong
// guek or gak.
func (r *rekeying) associationUsesKey(name vault.Name) bool {
	m := r.meter.Model
	gmac := m.Suite <= dlms.Suite2 && (m.Mechanism == nil || *m.Mechanism == dlms.HLSGMAC)
	return gmac || m.Protection.Has(dlms.Authenticated) || name == vault.GUEK && m.Protection.Has(dlms.Encrypted)
}

// checkTestable reports whether the new secret can be tested. It refuses a change that
// could lock the client out unnoticed: that of an HLS secret or a password which
// cannot be tested, and the agreement of such a unicast key.
func (r *rekeying) checkTestable(ctx context.Context, name vault.Name) (bool, error) {
	switch {
	case name == vault.GBEK:
		return false, nil
	case name == vault.HLSSecret, name == vault.Password:
		return true, inStep(r.checkSecretInUse(ctx, name), "replace the %s", name)
	case name == vault.KEK, r.associationUsesKey(name):
		return true, nil
	}
	// The test needs more protection than the model has. The old key shows
	// whether the meter accepts that.
	err := r.test(ctx, name, r.current(name))
	if suite := r.meter.Model.Suite; err != nil && r.agrees(name, suite) && suite != dlms.Suite9 {
		return false, hint.Suggest(inStep(err, "check that an agreed %s can be tested", name), hint.RekeyByTransfer)
	}
	return err == nil, nil
}

// checkSecretInUse checks that the client can authenticate with its old HLS secret or password.
func (r *rekeying) checkSecretInUse(ctx context.Context, name vault.Name) error {
	m := r.meter.Model
	unused := unusedSecretError{client: m.ClientAddress}
	switch {
	case mechanismUsing(name, m) == nil, len(r.current(name)) == 0:
		return unused
	case m.Mechanism != nil, m.Suite == dlms.Suite9:
		return nil // Every association needs it.
	}
	err := r.test(ctx, name, r.current(name))
	if !errors.Is(err, dlms.ErrRefused) {
		return err
	}
	// The meter may also have refused the keys.
	if err := r.associate(ctx, r.meter); err != nil {
		return err
	}
	return unused
}

// withClient associates and calls f.
func (r *rekeying) withClient(ctx context.Context, config dlms.Config, f func(*dlms.Client) error) error {
	client, err := dlms.Dial(ctx, config)
	if err != nil {
		return err
	}
	err = f(client)
	_ = client.Close() // a failed release undoes nothing
	r.result.RoundTrips += client.RoundTrips()
	if title := client.Title(); title != (systitle.Title{}) {
		r.result.Title = &title
	}
	return err
}

func (r *rekeying) associate(ctx context.Context, config dlms.Config) error {
	return r.withClient(ctx, config, func(*dlms.Client) error { return nil })
}

// transfer sends a new secret, after it has stored it as the first candidate.
func (r *rekeying) transfer(ctx context.Context, name vault.Name) error {
	value := r.nextValue(name)
	// The earlier candidates stay, in case a failure of the link hid that the meter holds one.
	earlier := slices.DeleteFunc(slices.Clone(r.store.candidates(name)), func(c []byte) bool { return bytes.Equal(c, value) })
	save := func([]byte) error {
		return inStep(r.store.propose(ctx, name, append([][]byte{value}, earlier...)...), "save the new %s", name)
	}
	id, isGlobal := globalKeys[name]
	if !isGlobal {
		return r.sendSecret(ctx, name, value, save)
	}
	kekIsUnfinished := len(r.store.candidates(vault.KEK)) > 0
	return r.withClient(ctx, r.meter, func(c *dlms.Client) error {
		err := c.TransferKey(ctx, id, value, save)
		if errors.Is(err, dlms.ErrRefused) && kekIsUnfinished {
			err = hint.Append(err, hint.RekeyAgreeKEKAgain)
		}
		return inStep(err, "transfer the %s", name)
	})
}

// sendSecret sends an HLS secret or a password, in an association that the old one opens.
func (r *rekeying) sendSecret(ctx context.Context, name vault.Name, value []byte, save func([]byte) error) error {
	config := r.meter
	config.Model.Mechanism = mechanismUsing(name, config.Model)
	config, err := r.withEncryption(ctx, name, config)
	if err != nil {
		return err
	}
	return r.withClient(ctx, config, func(c *dlms.Client) error {
		if err := save(value); err != nil {
			return err
		}
		send := c.ChangeHLSSecret
		if name == vault.Password {
			send = c.ChangePassword
		}
		err := send(ctx, value)
		if errors.Is(err, dlms.ErrRefused) {
			err = hint.Suggest(err, hint.RekeySecretRefused, config.Model.ClientAddress, config.Model.Association)
		}
		return inStep(err, "transfer the %s", name)
	})
}

// withEncryption adds encryption for a secret that is not wrapped, if the meter accepts it.
func (r *rekeying) withEncryption(ctx context.Context, name vault.Name, config dlms.Config) (dlms.Config, error) {
	if config.Model.Protection.Has(dlms.Encrypted) {
		return config, nil
	}
	if len(config.Secrets.GUEK) > 0 && config.Counters != nil && config.Title != (systitle.Title{}) {
		encrypted := config
		encrypted.Model.Protection |= dlms.Authenticated | dlms.Encrypted
		err := r.associate(ctx, encrypted)
		if !errors.Is(err, dlms.ErrRefused) && !errors.Is(err, dlms.ErrMissing) {
			return encrypted, err
		}
	}
	r.warn("the new %s is sent unencrypted, because this client has no encrypted association", name)
	return config, nil
}

// nextValue returns the secret to send.
func (r *rekeying) nextValue(name vault.Name) []byte {
	if given := r.given(name); given != nil {
		return given
	}
	// The meter may still take up the secret of an interrupted run, so that one is sent
	// again, unless it has travelled under a kek that this run has replaced.
	if candidates := r.store.candidates(name); len(candidates) > 0 && !r.sent[vault.KEK] {
		return candidates[0]
	}
	// Many meters accept only one length of HLS secret or password.
	const leastHLSSecret, leastPassword = 16, 8
	size := len(r.current(name))
	switch name {
	case vault.HLSSecret:
		return randomBytes(max(size, leastHLSSecret))
	case vault.Password:
		return randomPassword(max(size, leastPassword))
	}
	return randomBytes(r.meter.Model.Suite.KeySize())
}

func randomBytes(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // it never fails
	return b
}

// randomPassword uses letters and digits, because head-end systems store a password as text.
func randomPassword(size int) []byte {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"
	password := make([]byte, size)
	for i := range password {
		n, _ := rand.Int(rand.Reader, big.NewInt(int64(len(alphabet)))) // it never fails
		password[i] = alphabet[n.Int64()]
	}
	return password
}

// agree derives a new key with the meter, and stores its candidates.
func (r *rekeying) agree(ctx context.Context, name vault.Name) error {
	meter, err := r.Trust.verifyMeter(ctx, r.meter, &Proof{}, false)
	if err != nil {
		return err
	}
	return r.withClient(ctx, meter, func(c *dlms.Client) error {
		if err := r.store.prepareAgreement(ctx, name); err != nil {
			return err
		}
		err := c.AgreeKey(ctx, globalKeys[name], func(key []byte) error { return r.saveAgreed(ctx, name, key, c.OtherAgreedKeys()) })
		return inStep(err, "agree the %s", name)
	})
}

// saveAgreed records an agreed key, and the others that the meter may have derived.
func (r *rekeying) saveAgreed(ctx context.Context, name vault.Name, key []byte, others [][]byte) error {
	candidates := [][]byte{key}
	if name != vault.GBEK { // no test could choose among its candidates
		candidates = append(candidates, others...)
	}
	err := inStep(r.store.propose(ctx, name, candidates...), "save the new %s", name)
	if err != nil && r.meter.Model.Suite != dlms.Suite9 { // in suite 9 the meter has not changed keys yet
		return r.store.rescue(name, key, err)
	}
	return err
}
