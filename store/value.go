package store

import (
	"bytes"
	"cmp"
	"fmt"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// maxValue is the size of the largest value: that of the largest CRL.
const maxValue = 256 << 20

// The columns of storedriver.Values after the space.
const (
	colValueName = 1 + iota
	colValueLogSeq
	colValue
)

func valueKey(space, name string) storedriver.Key { return storedriver.Key{}.Text(space).Text(name) }

func valueLogSeq(row storedriver.Row) uint64 {
	return storedriver.Fields{}.Bytes(row.Field(colValueLogSeq)).Reader().Int()
}

// Value returns the value of a name in a space, or [ErrNotFound].
func (tx *Tx) Value(space, name string) ([]byte, error) {
	if checkNames("", space, name) == nil {
		rows, err := tx.get(storedriver.Values, valueKey(space, name))
		if err != nil {
			return nil, err
		}
		if rows[0] != nil {
			return bytes.Clone(rows[0].Field(colValue)), nil
		}
	}
	return nil, fmt.Errorf("%s %.60q: %w", space, name, ErrNotFound)
}

// Values visits all of a space, in the order of names. Visit must not write.
func (tx *Tx) Values(space string, visit func(name string, value []byte) error) error {
	if err := checkNames("a space", space); err != nil {
		return err
	}
	return tx.scan(storedriver.Values, storedriver.Range{Prefix: storedriver.Key{}.Text(space)}, func(row storedriver.Row) error {
		return visit(string(row.Field(colValueName)), bytes.Clone(row.Field(colValue)))
	})
}

// Unlogged is the actor of a change of value that is not worth a log entry,
// such as a used one-time token. A value that was last set by any other actor
// cannot be changed by this one.
const Unlogged = ""

// PutValue sets the value of a name in a space. Both are text of up to 512
// bytes. The log entry shows them, and only a digest of the value.
func (tx *Tx) PutValue(actor, space, name string, value []byte) error {
	if len(value) > maxValue {
		return fmt.Errorf("%s %.60q: a value may have %d bytes, not %d", space, name, maxValue, len(value))
	}
	e, _, err := tx.valueEntry(actor, ActionSet, space, name)
	if err != nil {
		return err
	}
	if actor == Unlogged {
		return tx.put(storedriver.Values, valueKey(space, name).Int(0).Bytes(value).Seal())
	}
	row := valueKey(space, name).Int(tx.nextSeq()).Bytes(value).Seal()
	if err := tx.put(storedriver.Values, row); err != nil {
		return err
	}
	return tx.append(storedriver.Log, tx.chainEntry(e, row))
}

// DeleteValue removes a value, if there is one.
func (tx *Tx) DeleteValue(actor, space, name string) error {
	e, exists, err := tx.valueEntry(actor, ActionDelete, space, name)
	if err != nil || !exists {
		return err
	}
	if err := tx.delete(storedriver.Values, valueKey(space, name)); err != nil || actor == Unlogged {
		return err
	}
	return tx.append(storedriver.Log, tx.chainEntry(e, nil))
}

func (tx *Tx) valueEntry(actor string, action Action, space, name string) (e *Entry, exists bool, err error) {
	if err := cmp.Or(checkNames("a space and a name", space, name), checkNames("an actor", cmp.Or(actor, "-"))); err != nil {
		return nil, false, err
	}
	rows, err := tx.get(storedriver.Values, valueKey(space, name))
	if err != nil {
		return nil, false, err
	}
	e = &Entry{Actor: actor, Action: action, Space: space, Name: name}
	exists = rows[0] != nil
	if exists {
		e.previous = valueLogSeq(rows[0])
	}
	if actor == Unlogged && e.previous != 0 {
		return nil, false, conflict("%s %q is logged, so a change of it needs an actor", space, name)
	}
	return e, exists, nil
}
