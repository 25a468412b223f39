package vault

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dlmsca/dlmsca/internal/hint"
)

// ImportOptions change what [Vault.Import] does.
type ImportOptions struct {
	// Replace resolves conflicts in favour of the imported key. The old one moves to [Key.Earlier].
	Replace bool
	// DryRun gives the same result, and writes nothing.
	DryRun bool
}

// An ImportResult counts the meters of an import.
type ImportResult struct {
	Added     int `json:"added"`
	Updated   int `json:"updated"`
	Unchanged int `json:"unchanged"`
	// Outdated counts the meters for which the vault kept a newer key.
	Outdated int `json:"outdated"`
}

// Import stores meters' keys, either all of them or none. Importing them again changes
// nothing. Of each [Key] it reads Name and Value, and Since if the meter has a Supplier.
//
// A meter with a Supplier comes from a shipment. Its key replaces another only if
// it is newer, and conflicts with one that is [Rekeyed]. The meter is refused if
// the vault has it from somebody else. For any other meter, a different key is a
// conflict, unless the vault has had it before. A conflict is refused unless
// [ImportOptions.Replace] is set. If meters are refused, the error is a [Refusal].
func (v *Vault) Import(ctx context.Context, meters []*Meter, o ImportOptions) (*ImportResult, error) {
	// bbolt splits pages only when it commits, so any other order is quadratic.
	meters = slices.SortedFunc(slices.Values(meters), func(a, b *Meter) int { return bytes.Compare(a.Title[:], b.Title[:]) })
	if err := checkMeters(meters); err != nil {
		return nil, err
	}
	in := &importer{ImportOptions: o, now: time.Now()}
	err := v.transact(ctx, !o.DryRun, func(t *tx) error {
		for _, m := range meters {
			if err := ctx.Err(); err != nil {
				return err
			}
			if err := in.importMeter(t, m); err != nil {
				return err
			}
		}
		if len(in.refused) > 0 {
			return in.refused
		}
		if in.result.Added+in.result.Updated == 0 {
			return errUnchanged
		}
		return nil
	})
	if err != nil {
		return nil, v.named(err)
	}
	return &in.result, nil
}

func checkMeters(sorted []*Meter) error {
	var refused Refusal
	for i, m := range sorted {
		err := checkMeter(m)
		if i > 0 && m.Title == sorted[i-1].Title {
			err = errors.New("its system title is repeated")
		}
		if err != nil {
			refused = append(refused, &MeterError{m.Title, err})
		}
	}
	if len(refused) > 0 {
		return refused
	}
	return nil
}

// An importer holds the state of one call of [Vault.Import].
type importer struct {
	ImportOptions
	now     time.Time
	result  ImportResult
	refused Refusal
}

func (in *importer) importMeter(t *tx, given *Meter) error {
	m, err := t.get(given.Title)
	if err != nil {
		return err
	}
	isNew := m == nil
	if isNew {
		m = &Meter{Title: given.Title}
	}
	merge := in.mergeUndated
	if given.Supplier != (Supplier{}) {
		merge = in.mergeShipped
	}
	done, err := merge(m, given)
	switch {
	case err != nil:
		in.refused = append(in.refused, &MeterError{m.Title, err})
		return nil
	case isNew:
		in.result.Added++
	case done.changed:
		in.result.Updated++
	default:
		in.result.Unchanged++
	}
	if done.outdated {
		in.result.Outdated++
	}
	if in.DryRun || !isNew && !done.changed {
		return nil
	}
	return t.put(m)
}

// merged says what an import did to one meter.
type merged struct{ changed, outdated bool }

// mergeUndated adds the keys of a table or key file, which does not say how old they are.
func (in *importer) mergeUndated(m, given *Meter) (done merged, err error) {
	for _, offered := range given.Keys {
		k := m.Key(offered.Name)
		switch {
		case bytes.Equal(k.Value, offered.Value):
		case k.Value == nil || in.Replace:
			k.replace(offered.Value, Imported, in.now)
			m.setKey(k)
			done.changed = true
		case contains(k.Candidates, offered.Value): // only the meter can confirm it
		case contains(k.Earlier, offered.Value):
			done.outdated = true
		default:
			return done, hint.Suggest(fmt.Errorf("the vault holds another %s", k.Name), hint.VaultReplaceKeys)
		}
	}
	if given.Lot != "" && given.Lot != m.Lot {
		m.Lot = given.Lot
		done.changed = true
	}
	return done, nil
}

// mergeShipped adds the keys of a shipment.
func (in *importer) mergeShipped(m, given *Meter) (done merged, err error) {
	if err := checkSupplier(m, given); err != nil {
		return done, err
	}
	if m.Supplier == (Supplier{}) {
		m.Supplier = given.Supplier
		done.changed = true
	}
	for _, offered := range given.Keys {
		k := m.Key(offered.Name)
		same := bytes.Equal(k.Value, offered.Value)
		newer := offered.Since.Truncate(time.Millisecond).After(k.Since)
		switch {
		case same && (k.Origin == Rekeyed || k.Origin == Shipped && !newer):
			continue
		case same:
			k.Origin = Shipped
			k.Since = offered.Since
		// A key that was replaced here is older, whatever the supplier's clock says.
		case k.Value != nil && (!newer || k.Origin != Shipped && k.has(offered.Value)):
			done.outdated = true
			continue
		case k.Origin == Rekeyed && !in.Replace:
			return done, hint.Suggest(fmt.Errorf("the shipment has a later %s than the one that was given to the meter here", k.Name), hint.VaultReplaceKeys)
		default:
			k.replace(offered.Value, Shipped, offered.Since)
		}
		m.setKey(k)
		done.changed = true
	}
	if done.changed && given.Lot != "" {
		m.Lot = given.Lot
	}
	return done, nil
}

// checkSupplier refuses a shipment for somebody else's meter. If the vault has
// keys from no supplier, the shipment must show that it knows one of them.
func checkSupplier(m, given *Meter) error {
	if m.Supplier != (Supplier{}) {
		if m.Supplier.Key != given.Supplier.Key {
			return fmt.Errorf("it came from another manufacturer, whose root is %q (key %.16s)", m.Supplier.Name, m.Supplier.Key)
		}
		return nil
	}
	isKnown := func(offered Key) bool {
		k := m.Key(offered.Name)
		return offered.Name != GBEK && k.has(offered.Value) // a whole fleet shares the gbek
	}
	hasOwnKey := slices.ContainsFunc(m.Keys, func(k Key) bool { return k.Name != GBEK })
	if hasOwnKey && !slices.ContainsFunc(given.Keys, isKnown) {
		return errors.New("the vault holds other keys for it, which did not come from this manufacturer")
	}
	return nil
}
