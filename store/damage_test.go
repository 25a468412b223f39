package store_test

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/internal/test/storetest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

var flips = flag.Int("flips", 120, "how many bits TestFlippedBits tries")

const (
	pageSize    = 16 << 10
	sampleCount = 400
)

// A sample is a sound file whose larger tables have branch pages.
type sample struct {
	data    []byte
	answers []any
	path    string
}

// questions are what the engine decides by. Damage may make one fail, but must
// never change its answer.
var questions = []func(*store.Tx) (any, error){
	func(tx *store.Tx) (any, error) { return storetest.Listed(tx, "sub") },
	func(tx *store.Tx) (any, error) { return tx.CA("root") },
	func(tx *store.Tx) (any, error) { return tx.Certificates(store.Query{Limit: sampleCount}) },
	func(tx *store.Tx) (any, error) {
		var titles []systitle.Title
		for _, c := range storetest.Records(0, sampleCount) {
			titles = append(titles, c.Title)
		}
		return tx.ByTitles(titles...)
	},
	func(tx *store.Tx) (any, error) {
		var all []byte
		for i := range sampleCount {
			value, err := tx.Value("used", fmt.Sprint(i))
			if all = append(all, value...); err != nil {
				return nil, err
			}
		}
		return all, nil
	},
}

func ask(t testing.TB, s *store.Store, i int) (answer any, err error) {
	err = s.View(t.Context(), func(tx *store.Tx) (err error) {
		answer, err = questions[i](tx)
		return err
	})
	return answer, err
}

func newSample(t testing.TB) *sample {
	m := &sample{path: newPath(t)}
	s := storetest.Found(t, m.path)
	storetest.Fill(t, s, 0, sampleCount, 200)
	storetest.Must(t, s.Update(t.Context(), func(tx *store.Tx) (err error) {
		for i := range sampleCount {
			err = errors.Join(err, tx.PutValue(store.Unlogged, "used", fmt.Sprint(i), bytes.Repeat([]byte{byte(i)}, 60)))
			if i > 0 {
				err = errors.Join(err, tx.ChangeStates(storetest.Revoke(uint64(i))))
			}
		}
		return err
	}))
	for i := range questions {
		answer, err := ask(t, s, i)
		storetest.Must(t, err)
		m.answers = append(m.answers, answer)
	}
	storetest.Must(t, s.Close())
	m.data = testenv.ReadFile(t, m.path)
	used := len(bytes.TrimRight(m.data, "\x00"))
	m.data = m.data[:(used+pageSize-1)/pageSize*pageSize]
	return m
}

func (m *sample) open(t testing.TB, data []byte) (*store.Store, error) {
	storetest.Must(t, os.WriteFile(m.path, data, 0o600))
	return store.Open(t.Context(), m.path, store.Options{})
}

// try changes one byte, and reports whether that was found as damage.
func (m *sample) try(t testing.TB, offset int, xor byte) (found bool) {
	data := bytes.Clone(m.data)
	data[offset] ^= xor
	onlyDamage := func(err error) bool {
		if err != nil && !errors.Is(err, store.ErrDamaged) {
			t.Fatalf("byte %d ^ %#x: %v", offset, xor, err)
		}
		return err != nil
	}
	s, err := m.open(t, data)
	if onlyDamage(err) {
		return true
	}
	defer func() { storetest.Must(t, s.Close()) }()
	_, damage, err := s.Check(t.Context())
	storetest.Must(t, err)
	for round := range 2 {
		for i, want := range m.answers {
			switch got, err := ask(t, s, i); {
			case onlyDamage(err) && damage == nil:
				t.Fatalf("byte %d ^ %#x passes the check, but: %v", offset, xor, err)
			case err == nil && !reflect.DeepEqual(got, want):
				t.Fatalf("byte %d ^ %#x changes answer %d", offset, xor, i)
			}
		}
		if round == 0 { // writing beside damage must not spread it
			onlyDamage(s.Update(t.Context(), func(tx *store.Tx) error {
				return cmp.Or(storetest.Add(tx, storetest.Records(sampleCount, 120)...), tx.PutValue("a", "used", "200x", nil))
			}))
		}
	}
	return damage != nil
}

func TestFlippedBits(t *testing.T) {
	t.Parallel()
	m, r := newSample(t), rand.New(rand.NewPCG(1, uint64(*flips)))
	found := 0
	for range *flips {
		// Most bytes are content or unused. Aim as often at headers and pointers.
		within := r.IntN([]int{16, 128, 1024, pageSize}[r.IntN(4)])
		if m.try(t, r.IntN(len(m.data)/pageSize)*pageSize+within, 1<<r.IntN(8)) {
			found++
		}
	}
	if t.Logf("%d of %d flips hit something in use", found, *flips); found < *flips/3 {
		t.Error("too few to prove anything")
	}
}

func FuzzFile(f *testing.F) {
	m := newSample(f)
	f.Add(uint32(pageSize+64), byte(1))
	f.Add(uint32(5*pageSize+15), byte(0x7F))
	f.Fuzz(func(t *testing.T, offset uint32, xor byte) { m.try(t, int(offset)%len(m.data), xor) })
}

func TestBrokenFiles(t *testing.T) {
	t.Parallel()
	m := newSample(t)
	changed := func(offset int) []byte {
		data := bytes.Clone(m.data)
		data[offset]++
		return data
	}
	for name, test := range map[string]struct {
		data []byte
		kind error
		says string
	}{
		"emptied":         {nil, storedriver.ErrEmpty, "empty"},
		"cut in a header": {m.data[:50], storedriver.ErrTruncated, "truncated"},
		"cut to one page": {m.data[:pageSize], storedriver.ErrTruncated, "truncated"},
		"cut by a byte":   {m.data[:len(m.data)-1], storedriver.ErrTruncated, "bytes"},
		"zeroed":          {make([]byte, len(m.data)), store.ErrDamaged, "does not begin as a store"},
		"text":            {bytes.Repeat([]byte("text\n"), 9999), store.ErrDamaged, "does not begin as a store"},
		// bbolt alone would go back to the transaction before.
		"first header":  {changed(64), store.ErrDamaged, "header"},
		"second header": {changed(pageSize + 64), store.ErrDamaged, "header"},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := m.open(t, test.data)
			storetest.Want(t, err, test.kind, m.path, "the store is damaged", test.says)
			if !bytes.Equal(testenv.ReadFile(t, m.path), test.data) {
				t.Error("the file was changed")
			}
		})
	}
}

// A branch that points at itself would overflow bbolt's stack, fatally.
func TestLoopInTheTree(t *testing.T) {
	m := newSample(t)
	data := bytes.Clone(m.data)
	for at := 2 * pageSize; at < len(data); at += pageSize {
		if page := data[at:]; page[8] == 1 {
			copy(page[16+16+8:], page[:8]) // the second element's child
		}
	}
	_, err := m.open(t, data)
	storetest.Want(t, err, store.ErrDamaged, "malformed or misplaced")
}

func TestFileCutWhileOpen(t *testing.T) {
	m := newSample(t)
	s, err := m.open(t, m.data)
	storetest.Must(t, err)
	defer s.Close()
	err = s.Update(t.Context(), func(tx *store.Tx) error {
		if err := os.Truncate(m.path, 0); err != nil {
			t.Skip("this system does not let a mapped file be cut:", err)
		}
		_, err := tx.CAs()
		return err
	})
	storetest.Want(t, err, store.ErrDamaged, "unreadable")
	_, err = ask(t, s, 0)
	storetest.Want(t, err, storedriver.ErrEmpty)
	storetest.Must(t, s.Close())
}

func TestOtherFormats(t *testing.T) {
	for name, test := range map[string]struct {
		change func(*bbolt.Tx) error
		kind   error
		says   string
	}{
		"newer": {func(tx *bbolt.Tx) error {
			return errors.Join(tx.DeleteBucket([]byte("log")), tx.Bucket([]byte("dlmsca")).Put([]byte("format"), storedriver.Fields{}.Int(3).Seal()))
		}, store.ErrTooNew, "format 3"},
		"foreign":    {func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte("dlmsca")) }, store.ErrDamaged, "not a dlmsca store"},
		"lost table": {func(tx *bbolt.Tx) error { return tx.DeleteBucket([]byte("revocations")) }, store.ErrDamaged, "revocations is missing"},
	} {
		t.Run(name, func(t *testing.T) {
			path := newPath(t)
			storetest.Must(t, storetest.Found(t, path).Close())
			db, err := bbolt.Open(path, 0o600, nil)
			storetest.Must(t, err)
			storetest.Must(t, errors.Join(db.Update(test.change), db.Close()))
			_, err = store.Open(t.Context(), path, store.Options{})
			storetest.Want(t, err, test.kind, test.says)
		})
	}
}
