package store

import (
	"crypto/sha256"
	"fmt"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/profiles"
	"github.com/dlmsca/dlmsca/systitle"
)

// The search index is a stored format. The fixtures in internal/repo are too small
// to have a segment, so this digest holds its bytes.
func TestTheSearchIndexKeepsItsFormat(t *testing.T) {
	const count = 700
	digest := sha256.New()
	builder := newIndexBuilder(count, func(_ *storedriver.Table, rows ...storedriver.Row) error {
		for _, row := range rows {
			digest.Write(row)
		}
		return nil
	})
	start := time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	for i := range count {
		err := builder.add(&Certificate{
			ID: uint64(i + 1), CA: "sub", Profile: profiles.DataSign, Template: "meter-datasign", Lot: fmt.Sprint("lot ", i/100),
			HasTitle: true, Title: systitle.Title{'M', 'M', 'M', 0, 0, 0, byte(i / 7), byte(i * 7)},
			Recorded: start.Add(time.Duration(i) * time.Second), NotAfter: start.AddDate(i%3, 0, 0), State: states[i%len(states)],
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	if got := fmt.Sprintf("%x", digest.Sum(nil)); got != "6590561c0aff5d5d00c78926804cacf33a8ebd6863971572615c0428d1568e92" {
		t.Errorf("the index has changed, and stores of format 2 would fail their check: %s", got)
	}
}
