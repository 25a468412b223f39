package personalise

import (
	"context"
	"crypto/rand"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/systitle"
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

// A keyChange is one run of [Rekey].
type keyChange struct {
	RekeyOptions
	meter dlms.Config
	file  *dlms.KeyFile
	title systitle.Title
	// candidates are the other keys that the meter may have derived in a key agreement.
	candidates [][]byte
}

// Rekey replaces one of a meter's symmetric keys, and returns the meter's title.
//
// The new key is in the file, beside the old, before it is sent or used. It takes
// the old one's place only after a test: an association for the guek and the gak,
// and a transfer of the key under itself for the kek. If an agreed key fails the
// test, the other known derivations are tried; until then they are kept in the
// files FILE.new-KEY-N. A call that finds an unfinished change in the file
// finishes it and makes no other.
//
// A gbek protects only broadcasts, which a meter does not answer, so it is not
// tested and the meter's acknowledgement is trusted. The same applies to a guek or
// gak that is transferred to a meter which accepts no authenticated APDUs from
// this client.
func Rekey(ctx context.Context, meter dlms.Config, o RekeyOptions) (title systitle.Title, err error) {
	r := &keyChange{RekeyOptions: o, meter: meter}
	r.file, err = dlms.ReadKeyFile(o.File)
	if err != nil {
		return title, err
	}
	if !o.Agree && len(r.file.Secrets.KEK) == 0 {
		return title, hint.Suggest(fmt.Errorf("%s has no kek, under which a new key is transferred", o.File), hint.RekeyNeedsKEK)
	}
	key, err := r.change(ctx)
	if err != nil {
		if r.file.Next.Key(o.Key) != nil && !isRefusal(err) {
			err = hint.Append(err, hint.RekeyFinish, o.Key, o.File)
		}
		return r.title, err
	}
	r.file.Secrets.SetKey(o.Key, key)
	r.file.Next.SetKey(o.Key, nil)
	if err := r.file.Save(o.File); err != nil {
		return r.title, inStep(r.saveSeparately(key, err), "replace the old %v in the key file", o.Key)
	}
	_ = r.removeCandidates() // the change is complete even if a file stays behind
	return r.title, nil
}

// change returns the new key that the meter holds.
func (r *keyChange) change(ctx context.Context) ([]byte, error) {
	// The meter may have received the key of an interrupted run. Sending a guek again
	// would not help, and might restart the meter's counter under that key.
	if r.file.Next.Key(r.Key) != nil && r.Key != dlms.GBEK {
		if err := r.readCandidates(); err != nil {
			return nil, err
		}
		key, err := r.findKey(ctx)
		if err == nil {
			return key, nil
		}
	}
	testable, err := r.checkTestable(ctx)
	if err != nil {
		return nil, err
	}
	if r.Agree {
		err = r.agree(ctx)
	} else {
		err = r.transfer(ctx)
	}
	if err != nil {
		return nil, err
	}
	if !testable {
		return r.file.Next.Key(r.Key), nil
	}
	return r.findKey(ctx)
}

// findKey returns the first of the possible new keys that passes the test.
func (r *keyChange) findKey(ctx context.Context) ([]byte, error) {
	saved := r.file.Next.Key(r.Key)
	err := r.test(ctx, saved)
	if err == nil {
		return saved, nil
	}
	// A meter may answer a wrong key with silence, so the next key is tried after any failure.
	for _, key := range r.candidates {
		if ctx.Err() == nil && r.test(ctx, key) == nil {
			return key, nil
		}
	}
	err = inStep(err, "test the new %v", r.Key)
	if !isRefusal(err) {
		return nil, err
	}
	if r.Agree {
		return nil, hint.Suggest(err, hint.RekeyUnknownDerivation, 1+len(r.candidates), r.File, r.Key)
	}
	return nil, hint.Suggest(err, hint.RekeyAfterRestart, r.Key, r.File)
}

// test returns nil if the meter holds key, and changes nothing in the meter.
func (r *keyChange) test(ctx context.Context, key []byte) error {
	config := r.meter
	config.Secrets = r.file.Secrets
	config.Secrets.SetKey(r.Key, key)
	if r.Key == dlms.KEK {
		// Only under the right master key does the wrapped key pass its integrity check.
		return r.withClient(ctx, config, func(c *dlms.Client) error {
			return c.TransferKey(ctx, dlms.KEK, key, func([]byte) error { return nil })
		})
	}
	if !r.associationUsesKey() {
		config.Model.Protection |= dlms.Authenticated | dlms.Encrypted
	}
	return r.withClient(ctx, config, func(*dlms.Client) error { return nil })
}

// associationUsesKey reports whether the model's association fails under a wrong
// guek or gak, whichever is being replaced.
func (r *keyChange) associationUsesKey() bool {
	m := r.meter.Model
	gmac := m.Suite <= dlms.Suite2 && (m.Mechanism == nil || *m.Mechanism == dlms.HLSGMAC)
	return gmac || m.Protection.Has(dlms.Authenticated) || r.Key == dlms.GUEK && m.Protection.Has(dlms.Encrypted)
}

// checkTestable reports whether the new key can be tested. It refuses to agree a
// unicast key that could be neither tested nor confirmed.
func (r *keyChange) checkTestable(ctx context.Context) (bool, error) {
	switch {
	case r.Key == dlms.GBEK:
		return false, nil
	case r.Key == dlms.KEK, r.associationUsesKey():
		return true, nil
	}
	// The test needs more protection than the model has. The old key shows
	// whether the meter accepts that.
	err := r.test(ctx, r.file.Secrets.Key(r.Key))
	if err != nil && r.Agree && r.meter.Model.Suite != dlms.Suite9 {
		return false, hint.Suggest(inStep(err, "check that an agreed %v can be tested", r.Key), hint.RekeyByTransfer)
	}
	return err == nil, nil
}

// withClient associates and calls f.
func (r *keyChange) withClient(ctx context.Context, config dlms.Config, f func(*dlms.Client) error) error {
	client, err := dlms.Dial(ctx, config)
	if err != nil {
		return err
	}
	defer client.Close()
	r.title = client.Title()
	return f(client)
}

// saveNext records a new key beside the old one.
func (r *keyChange) saveNext(key []byte) error {
	old := r.file.Next.Key(r.Key)
	r.file.Next.SetKey(r.Key, key)
	err := r.file.Save(r.File)
	if err != nil {
		r.file.Next.SetKey(r.Key, old)
	}
	return inStep(err, "save the new %v", r.Key)
}

// saveSeparately writes a key that the meter may hold to a new file, after saving the
// key file has failed. It returns that failure, with the new file's name as a hint.
func (r *keyChange) saveSeparately(key []byte, failure error) error {
	file := &dlms.KeyFile{Secrets: r.file.Secrets}
	file.Secrets.SetKey(r.Key, key)
	path := r.File + ".new-" + rand.Text()[:8]
	if file.Save(path) != nil {
		return failure
	}
	return hint.Append(failure, hint.RekeySavedSeparately, r.Key, path)
}

func (r *keyChange) transfer(ctx context.Context) error {
	r.meter.Secrets = r.file.Secrets
	return r.withClient(ctx, r.meter, func(c *dlms.Client) error {
		err := c.TransferKey(ctx, r.Key, r.file.Next.Key(r.Key), r.saveNext)
		return inStep(err, "transfer the %v", r.Key)
	})
}

func (r *keyChange) agree(ctx context.Context) error {
	// An agreed key that cannot be saved is lost, so check first that the file is writable.
	if err := r.file.Save(r.File); err != nil {
		return err
	}
	r.meter.Secrets = r.file.Secrets
	meter, err := r.Trust.verifyMeter(ctx, r.meter, &Proof{}, false)
	if err != nil {
		return err
	}
	r.meter = meter
	return r.withClient(ctx, meter, func(c *dlms.Client) error {
		err := c.AgreeKey(ctx, r.Key, func(key []byte) error { return r.saveAgreed(key, c.OtherAgreedKeys()) })
		return inStep(err, "agree the %v", r.Key)
	})
}

// saveAgreed records an agreed key, and the others that the meter may have derived.
func (r *keyChange) saveAgreed(key []byte, others [][]byte) error {
	err := r.saveNext(key)
	if r.Key != dlms.GBEK { // no test could choose among its candidates
		r.candidates = others
		// Stopping here would lose the candidates for certain, so the tests go ahead.
		_ = r.saveCandidates()
	}
	if err != nil && r.meter.Model.Suite != dlms.Suite9 { // in suite 9 the meter has not changed keys yet
		return r.saveSeparately(key, err)
	}
	return err
}
