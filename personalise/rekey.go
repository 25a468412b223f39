package personalise

import (
	"context"
	"fmt"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// RekeyOptions say which key is replaced, and how.
type RekeyOptions struct {
	// File is the meter's [dlms.KeyFile], which gives the old keys and gets the
	// new one. It must be this meter's alone.
	File string
	Key  dlms.KeyID
	// Agree derives the key by key agreement, in place of making it here and
	// transferring it under the master key. That needs the client's signing key
	// and certificate, and Trust for the meter's. See [dlms.Client.AgreeKey] for
	// its risk.
	Agree bool
	Trust Trust
}

// A rekeying is one run of [Rekey].
type rekeying struct {
	RekeyOptions
	meter dlms.Config
	file  *dlms.KeyFile
	title systitle.Title
}

// Rekey replaces one of a meter's symmetric keys, and returns the meter's title.
//
// The new key is in the file, beside the old, before it is sent or used, and
// takes the old one's place only when the meter is known to have it. A call
// that finds such a key finishes that change and makes no other.
func Rekey(ctx context.Context, meter dlms.Config, o RekeyOptions) (title systitle.Title, err error) {
	r := &rekeying{RekeyOptions: o, meter: meter}
	if r.file, err = dlms.ReadKeyFile(o.File); err != nil {
		return title, err
	}
	if !o.Agree && len(r.file.Secrets.KEK) == 0 {
		return title, hint.With(fmt.Errorf("%s has no kek, under which a new key is transferred", o.File), "add the meter's master key to it as kek, or use --agree")
	}
	if err := r.change(ctx); err != nil {
		if r.file.Next.Key(o.Key) != nil && !isRefusal(err) {
			err = hint.With(err, "the meter may have either %v, and %s holds both: run the same command again", o.Key, o.File)
		}
		return r.title, err
	}
	r.file.Secrets = r.next()
	r.file.Next.SetKey(o.Key, nil)
	return r.title, inStep(r.file.Save(o.File), "put the new %v in the old one's place", o.Key)
}

// next returns the secrets as they will be.
func (r *rekeying) next() dlms.Secrets {
	s := r.file.Secrets
	s.SetKey(r.Key, r.file.Next.Key(r.Key))
	return s
}

func (r *rekeying) change(ctx context.Context) error {
	resumed := r.file.Next.Key(r.Key) != nil
	// Associating shows whether the meter has the new key. Sending it a guek
	// again would do no good, and might restart its counter under that key.
	provable := (r.Key == dlms.GUEK || r.Key == dlms.GAK) && r.meter.Model.Protection.Has(dlms.Authenticated)
	if resumed && provable && r.with(ctx, r.next(), nil) == nil {
		return nil
	}
	err := r.send(ctx, r.file.Secrets)
	if err != nil && resumed && !provable && r.send(ctx, r.next()) == nil {
		return nil
	}
	if err != nil || !provable {
		return err
	}
	return inStep(r.with(ctx, r.next(), nil), "try the new %v", r.Key)
}

// with associates under the given secrets, and calls f unless it is nil.
func (r *rekeying) with(ctx context.Context, secrets dlms.Secrets, f func(*dlms.Client) error) error {
	r.meter.Secrets = secrets
	client, err := dlms.Dial(ctx, r.meter)
	if err != nil {
		return err
	}
	defer client.Close()
	if r.title = client.Title(); f == nil {
		return nil
	}
	return f(client)
}

func (r *rekeying) save(key []byte) error {
	old := r.file.Next.Key(r.Key)
	r.file.Next.SetKey(r.Key, key)
	err := r.file.Save(r.File)
	if err != nil {
		r.file.Next.SetKey(r.Key, old)
	}
	return inStep(err, "save the new %v", r.Key)
}

func (r *rekeying) send(ctx context.Context, secrets dlms.Secrets) (err error) {
	if !r.Agree {
		return r.with(ctx, secrets, func(c *dlms.Client) error {
			return inStep(c.TransferKey(ctx, r.Key, r.file.Next.Key(r.Key), r.save), "transfer the %v", r.Key)
		})
	}
	// An agreed key that cannot be saved is lost, so the file is tried first.
	if err := r.file.Save(r.File); err != nil {
		return err
	}
	r.meter.Secrets = secrets
	meter, err := r.Trust.meet(ctx, r.meter, &Proof{}, profiles.DataSign)
	if err != nil {
		return err
	}
	r.meter = meter
	return r.with(ctx, secrets, func(c *dlms.Client) error { return inStep(c.AgreeKey(ctx, r.Key, r.save), "agree the %v", r.Key) })
}
