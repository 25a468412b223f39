package store

import (
	"fmt"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// isUpgraded reports whether the store has the current format. One of format 1 has
// no lots, notes or search index. It can be read as it is.
func (tx *Tx) isUpgraded() bool { return tx.format == storedriver.Format }

// upgrade gives the store the current format. It changes no existing row, so the
// log's hashes stay the same.
func (tx *Tx) upgrade() error {
	if err := tx.write(1, tx.db.Upgrade); err != nil {
		return err
	}
	tx.format = storedriver.Format
	if err := tx.buildSearchIndex(); err != nil {
		return fmt.Errorf("the store was not upgraded to format %d: %w", storedriver.Format, err)
	}
	return nil
}
