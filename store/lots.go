package store

import (
	"errors"
	"strings"
	"time"
	"unicode"

	"github.com/dlmsca/dlmsca/internal/storedriver"
)

// A lot's certificates are counted by day and CA, under this prefix and its name.
const lotKindPrefix = "lot:"

// A Lot sums up the certificates that were recorded under one lot name.
type Lot struct {
	Name              string
	Certificates      int
	FirstDay, LastDay time.Time // of recording; midnight, UTC
}

// Lots returns a page of the lots whose names follow after, in the order of their
// names. The limit is at most, and by default, MaxPage.
func (tx *Tx) Lots(after string, limit int) (page []Lot, err error) {
	if err := tx.writeCounts(); err != nil {
		return nil, err
	}
	if !storable(after, maxName) {
		return nil, nil
	}
	r := storedriver.Range{
		After: counter{lotKindPrefix + after, endOfTime, "-"}.key(),
		Until: counter{lotKindPrefix + string(unicode.MaxRune), endOfTime, "-"}.key(),
	}
	err = tx.scan(storedriver.Counts, r, func(row storedriver.Row) error {
		c, n := readCount(row)
		name := strings.TrimPrefix(c.kind, lotKindPrefix)
		if len(page) == 0 || page[len(page)-1].Name != name {
			if len(page) == pageLimit(limit) {
				return errStopScan
			}
			page = append(page, Lot{Name: name, FirstDay: c.day})
		}
		lot := &page[len(page)-1]
		lot.Certificates += n
		lot.LastDay = c.day
		return nil
	})
	if errors.Is(err, errStopScan) {
		err = nil
	}
	return page, err
}
