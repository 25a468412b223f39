package storedriver

import (
	"bytes"
	"cmp"
	"errors"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// The encoding is stored, so these bytes may never change.
func TestEncoding(t *testing.T) {
	f := Fields{}.Int(0).Int(258).Bool(true).Text("sub").Bytes(nil).Time(time.Time{}).Time(time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC))
	if want := testenv.Hex(t, "00 020102 0101 03737562 00 00 05497786387F"); !bytes.Equal(f, want) {
		t.Errorf("got %X, want %X", f, want)
	}
	// RFC 3720 B.4: the CRC-32C of 32 zero bytes.
	if got := Fields(make([]byte, 32)).Seal()[32:]; !bytes.Equal(got, []byte{0x8A, 0x91, 0x36, 0xAA}) {
		t.Errorf("checksum %X", got)
	}
}

func TestKeysSortAsTheirValues(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name, id := rapid.StringMatching(`[ab é]{0,3}`), rapid.Uint64()
		a, b, m, n := name.Draw(t, "a"), name.Draw(t, "b"), id.Draw(t, "m"), id.Draw(t, "n")
		got := bytes.Compare(Revocations.Sortable(Key{}.Text(a).Int(m)), Revocations.Sortable(Key{}.Text(b).Int(n)))
		if want := cmp.Or(cmp.Compare(a, b), cmp.Compare(m, n)); got != want {
			t.Fatalf("order %d, want %d", got, want)
		}
	})
}

func FuzzRow(f *testing.F) {
	f.Add([]byte(Fields{}.Text("sub").Int(7).Bytes([]byte{1}).Time(time.Unix(1e9, 0)).Int(1).Time(time.Time{})))
	f.Add([]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0x01})
	f.Fuzz(func(t *testing.T, data []byte) {
		row := Fields(bytes.Clone(data)).Seal()
		for _, table := range Tables {
			if err := table.Verify(row); err == nil {
				table.Sortable(table.Key(row))
				row.Field(len(table.Columns) - 1)
			} else if !errors.Is(err, ErrDamaged) {
				t.Fatal(err)
			}
		}
		if row[len(row)/2] ^= 1; row.Intact() {
			t.Fatal("a flipped bit passes")
		}
	})
}
