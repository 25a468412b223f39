package input

import (
	"bytes"
	"errors"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
)

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestEndlessPipeCostsNoMoreThanItsLimit(t *testing.T) {
	const limit = 32 << 20
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := ReadAll(endless{}, 0, limit)
	runtime.ReadMemStats(&after)
	if err == nil || !strings.Contains(err.Error(), "limit of 32 MiB") {
		t.Errorf("got %v, want the limit", err)
	}
	if used := after.TotalAlloc - before.TotalAlloc; used > limit*3/2 {
		t.Errorf("refusing it took %d bytes", used)
	}
}

func TestReadAllWhateverSizeIsClaimed(t *testing.T) {
	const limit = 4096
	data := bytes.Repeat([]byte("0123456"), limit)
	for _, n := range []int{0, 1, 511, 512, 513, 1024, limit - 1, limit, limit + 1} {
		for _, claim := range []int64{-1, 0, 7, int64(n), limit} {
			for _, r := range []io.Reader{bytes.NewReader(data[:n]), iotest.DataErrReader(bytes.NewReader(data[:n]))} {
				got, err := ReadAll(r, claim, limit)
				if (err != nil) != (n > limit) || err == nil && !bytes.Equal(got, data[:n]) {
					t.Errorf("%d bytes claimed as %d: got %d, %v", n, claim, len(got), err)
				}
			}
		}
	}
	cut := io.MultiReader(bytes.NewReader(data[:600]), iotest.ErrReader(io.ErrUnexpectedEOF))
	if _, err := ReadAll(cut, 0, limit); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a file that is cut short gave %v", err)
	}
}
