package v44

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const testLimit = 1 << 20

func checkExpands(t *testing.T, packet, want []byte) {
	t.Helper()
	got, err := Expand(packet, len(want))
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%.40X expands to %.40X (%v), want %.40X", packet, got, err, want)
	}
	if len(want) == 0 {
		return
	}
	got, err = Expand(packet, len(want)-1)
	if !errors.Is(err, ErrTooLong) || got != nil {
		t.Fatalf("with a limit one byte too low: %.40X, %v", got, err)
	}
}

func TestExamplesOfAppendixII(t *testing.T) {
	for plain, packet := range map[string]string{
		"ABCDEXABCDEYABCDE\xFFAC": "828486888AB009295B29F817646800",
		"CCCCCCCCCCX":             "860941B003",
	} {
		want := testenv.Hex(t, packet)
		if got := Compress([]byte(plain), Default); !bytes.Equal(got, want) {
			t.Errorf("%q is compressed to %X, want %X", plain, got, want)
		}
		checkExpands(t, want, []byte(plain))
	}
}

func TestCorpus(t *testing.T) {
	var file struct {
		Examples []struct{ ID, Plain, Compressed string }
	}
	if err := json.Unmarshal(testenv.ReadFile(t, testenv.Corpus(t, "v44", "vectors.json")), &file); err != nil {
		t.Fatal(err)
	}
	if len(file.Examples) < 10 {
		t.Fatalf("the file has only %d vectors", len(file.Examples))
	}
	for _, e := range file.Examples {
		t.Run(e.ID, func(t *testing.T) {
			plain := testenv.Hex(t, e.Plain)
			packet := testenv.Hex(t, e.Compressed)
			checkExpands(t, packet, plain)
			parameters := Default
			if e.ID == "reinit" {
				parameters = Gurux
			}
			if got := encode(plain, parameters); !bytes.Equal(got, packet) {
				t.Errorf("our packet of %d bytes differs from the vector's of %d", len(got), len(packet))
			}
		})
	}
}

// packetOf joins fields, each given as its value and its width.
func packetOf(fields ...[2]int) []byte {
	var w bitWriter
	for _, f := range fields {
		w.write(f[0], f[1])
	}
	return w.bytes
}

func TestBadPackets(t *testing.T) {
	code := func(value, width int) [2]int { return [2]int{value<<1 | 1, width + 1} }
	a := [2]int{'a' << 1, 8}
	flush := code(codeFlush, 6)
	stepUp := code(codeStepUp, 6)
	var widening [][2]int
	for width := firstCodeWidth; width <= maxCodeWidth+1; width++ {
		widening = append(widening, code(codeStepUp, width))
	}
	for _, c := range []struct {
		packet []byte
		reason string
	}{
		{nil, "ends before its FLUSH"},
		{packetOf(a, a), "ends before its FLUSH"},
		{packetOf(a, code(4, 6), [2]int{0b100010, 6}), "ends before its FLUSH"},
		{packetOf(code(4, 6), flush), "codeword 4 is not defined"},
		{packetOf(a, code(5, 6), flush), "codeword 5 is not defined"},
		{packetOf(a, a, code(codeReinit, 6), code(4, 6), flush), "codeword 4 is not defined"},
		{packetOf(a, code(codeETM, 6), flush), "ETM"},
		{packetOf(a, code(4, 6), [2]int{0b100010, 6}, [2]int{254 - 13, 8}, flush), "has 256 bytes"},
		{packetOf(stepUp, [2]int{0, 9}, stepUp, [2]int{0, 10}, flush), "above 8 bits"},
		{packetOf(widening...), "above 16 bits"},
		{packetOf(a, flush, [2]int{1, 1}), "data follows"},
		{packetOf(a, flush, a, a), "data follows"},
	} {
		got, err := Expand(c.packet, testLimit)
		testenv.WantError(t, err, c.reason)
		if got != nil {
			t.Errorf("%X gave the partial result %X", c.packet, got)
		}
	}
}

func TestBombStopsAtTheLimit(t *testing.T) {
	// The codeword 5 stands for 255 bytes, so this packet stands for 255 MB.
	var w bitWriter
	w.write('a'<<1, 8)
	w.write(4<<1|1, 7)
	w.write(0b100010, 6)
	w.write(253-13, 8)
	for range 1_000_000 {
		w.write(5<<1|1, 7)
	}
	w.write(codeFlush<<1|1, 7)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := Expand(w.bytes, testLimit)
	runtime.ReadMemStats(&after)
	if !errors.Is(err, ErrTooLong) {
		t.Fatal(err)
	}
	if used := after.TotalAlloc - before.TotalAlloc; used > 16*testLimit {
		t.Errorf("%d bytes were allocated for a limit of %d", used, testLimit)
	}
}

func checkRoundTrip(t *testing.T, data []byte) {
	t.Helper()
	for _, p := range []Parameters{Default, Gurux} {
		checkExpands(t, encode(data, p), data)
		packet := Compress(data, p)
		if len(packet) > len(data)+Overhead {
			t.Fatalf("%d bytes grew to %d", len(data), len(packet))
		}
		checkExpands(t, packet, data)
	}
}

func TestRoundTrip(t *testing.T) {
	random := rand.New(rand.NewPCG(4, 4))
	for range 200 {
		alphabet := 1 << random.IntN(9)
		longestRun := 1 << random.IntN(10)
		var data []byte
		for size := random.IntN(8000); len(data) < size; {
			b := byte(255 - random.IntN(alphabet))
			data = append(data, bytes.Repeat([]byte{b}, 1+random.IntN(longestRun))...)
		}
		checkRoundTrip(t, data)
	}
}

func FuzzV44(f *testing.F) {
	f.Add(testenv.Hex(f, "828486888AB009295B29F817646800"))
	f.Add(testenv.Hex(f, "C209117EB1203C00"))
	f.Add([]byte("\x01transparent"))
	f.Fuzz(func(t *testing.T, b []byte) {
		const limit = 8 << 10
		checkRoundTrip(t, b)
		data, err := Expand(b, limit)
		if len(data) > limit || err != nil && data != nil {
			t.Fatalf("%d bytes, with the error %v", len(data), err)
		}
		checkRoundTrip(t, data)
	})
}
