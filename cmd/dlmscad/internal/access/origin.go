package access

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/dlmsca/dlmsca/store"
)

// originSpace holds, for each account, how many certificates the store had when
// the account was created. It is separate from the account's row, so that replicas
// of the first release can still read that row.
const originSpace = "account-origins"

// recordOrigin notes that a new account has not requested any existing certificate.
// The change is logged, so that a restore recovers it together with the account.
func recordOrigin(tx *store.Tx, actor, name string) error {
	summary, err := tx.Summary()
	if err != nil {
		return err
	}
	return tx.PutValue(actor, originSpace, name, strconv.AppendUint(nil, summary.Certificates, 10))
}

func (a *Account) readOrigin(tx *store.Tx) error {
	value, err := tx.Value(originSpace, a.Name)
	if errors.Is(err, store.ErrNotFound) { // the first release created the account
		return nil
	}
	if err != nil {
		return err
	}
	a.earlierCertificates, err = strconv.ParseUint(string(value), 10, 64)
	if err != nil {
		return fmt.Errorf("the origin of account %q is damaged: %w", a.Name, err)
	}
	return nil
}

// Requested reports whether this account requested a certificate, given its ID
// and the actor in the log. A withdrawn account's name can be used again, and
// the new account does not inherit the old one's certificates.
func (a *Account) Requested(id uint64, actor string) bool {
	return AccountOfActor(actor) == a.Name && id > a.earlierCertificates
}
