package vault

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/label"
	"github.com/dlmsca/dlmsca/systitle"
)

// Add records a meter that was reached with the given secrets, whose origin is
// then [Initial]. For a meter that the vault knows, it adds only the secrets that
// the vault lacks. Unless lot is empty, it becomes the meter's lot.
func (v *Vault) Add(ctx context.Context, title systitle.Title, lot string, secrets dlms.Secrets) error {
	given := NewMeter(title, lot, secrets)
	if err := checkMeter(given); err != nil {
		return &MeterError{title, err}
	}
	return v.change(ctx, title, func(m *Meter) {
		if lot != "" {
			m.Lot = lot
		}
		for _, initial := range given.Keys {
			k := m.Key(initial.Name)
			if k.Value == nil {
				k.replace(initial.Value, Initial, time.Now())
				m.setKey(k)
			}
		}
	})
}

func checkMeter(m *Meter) error {
	for _, k := range m.Keys {
		if err := k.Name.Check(k.Value); err != nil {
			return err
		}
	}
	return label.CheckLot(m.Lot)
}

// Propose records the candidates for a new key: one for a transfer, or several if the
// meter may have derived any of them. They are on disk when it returns, and only
// then may the key be sent. The candidates of an earlier call move to [Key.Earlier].
func (v *Vault) Propose(ctx context.Context, title systitle.Title, name Name, candidates ...[]byte) error {
	if len(candidates) == 0 {
		return &MeterError{title, errors.New("no candidate key was given")}
	}
	for _, candidate := range candidates {
		if err := name.Check(candidate); err != nil {
			return &MeterError{title, err}
		}
	}
	return v.change(ctx, title, func(m *Meter) {
		k := m.Key(name)
		k.setCandidates(candidates)
		m.setKey(k)
	})
}

// Confirm records that the meter holds value, and so ends a change. The old value
// and the other candidates move to [Key.Earlier]. A value that is no candidate
// is accepted too. Confirming the old value abandons the change.
func (v *Vault) Confirm(ctx context.Context, title systitle.Title, name Name, value []byte) error {
	if err := name.Check(value); err != nil {
		return &MeterError{title, err}
	}
	return v.change(ctx, title, func(m *Meter) {
		k := m.Key(name)
		if !bytes.Equal(k.Value, value) || contains(k.Candidates, value) {
			k.replace(value, Rekeyed, time.Now())
		}
		k.setCandidates(nil)
		m.setKey(k)
	})
}

// A queuedChange waits to be written together with those of other goroutines.
type queuedChange struct {
	title systitle.Title
	apply func(*Meter)

	// These are guarded by the vault's commitMu.
	done bool
	err  error
}

// change applies a change to a meter, which is added if necessary. A cancelled
// context does not stop it, because the meter may already hold the key.
func (v *Vault) change(ctx context.Context, title systitle.Title, apply func(*Meter)) error {
	mine := &queuedChange{title: title, apply: apply}
	v.queueMu.Lock()
	v.queue = append(v.queue, mine)
	v.queueMu.Unlock()

	v.commitMu.Lock()
	defer v.commitMu.Unlock()
	if !mine.done {
		v.commitQueue(context.WithoutCancel(ctx))
	}
	return v.named(mine.err)
}

// commitQueue writes all waiting changes in one transaction. One damaged record
// does not stop the changes to other meters.
func (v *Vault) commitQueue(ctx context.Context) {
	v.queueMu.Lock()
	group := v.queue
	v.queue = nil
	v.queueMu.Unlock()

	err := v.transact(ctx, true, func(t *tx) error {
		for _, c := range group {
			m, err := t.get(c.title)
			if err != nil {
				c.err = err
				continue
			}
			if m == nil {
				m = &Meter{Title: c.title}
			}
			c.apply(m)
			if err := t.put(m); err != nil {
				return err
			}
		}
		return nil
	})
	for _, c := range group {
		c.done = true
		if err != nil {
			c.err = err
		}
	}
}
