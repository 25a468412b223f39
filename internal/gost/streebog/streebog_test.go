package streebog

import (
	"bytes"
	"crypto/hmac"
	"hash"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func sum(h hash.Hash, message []byte) []byte {
	h.Write(message)
	return h.Sum(nil)
}

// check compares every way to hash a message with the two digests, in assembly
// where there is any, and in pure Go.
func check(t *testing.T, message, want256, want512 []byte) {
	t.Helper()
	if useAssembly {
		useAssembly = false
		check(t, message, want256, want512)
		useAssembly = true
	}
	short, long := Sum256(message), Sum512(message)
	for name, got := range map[string][]byte{
		"Sum256": short[:], "New256": sum(New256(), message), "NewSecret256": sum(NewSecret256(), message),
	} {
		if !bytes.Equal(got, want256) {
			t.Errorf("%s of %d bytes (assembly %v) = %x, want %x", name, len(message), useAssembly, got, want256)
		}
	}
	for name, got := range map[string][]byte{"Sum512": long[:], "New512": sum(New512(), message)} {
		if !bytes.Equal(got, want512) {
			t.Errorf("%s of %d bytes (assembly %v) = %x, want %x", name, len(message), useAssembly, got, want512)
		}
	}
}

func TestRFC6986(t *testing.T) {
	number := func(s string) []byte {
		b := testenv.Hex(t, s)
		slices.Reverse(b)
		return b
	}
	check(t, []byte("012345678901234567890123456789012345678901234567890123456789012"),
		number("00557be5e584fd52a449b16b0251d05d27f94ab76cbaa6da890b59d8ef1e159d"),
		number(`486f64c1917879417fef082b3381a4e211c324f074654c38823a7b76f830ad00
			fa1fbae42b1285c0352f227524bc9ab16254288dd6863dccd5b9f54a1ad0541b`))
	check(t, number(`fbe2e5f0eee3c820fbeafaebef20fffbf0e1e0f0f520e0ed20e8ece0ebe5f0f2f120fff0
			eeec20f120faf2fee5e2202ce8f6f3ede220e8e6eee1e8f0f2d1202ce8f0f2e5e220e5d1`),
		number("508f7e553c06501d749a66fc28c6cac0b005746d97537fa85d9e40904efed29d"),
		number(`28fbc9bada033b1460642bdcddb90c3fb3e56c497ccd0f62b8a2ad4935e85f03
			7613966de4ee00531ae60f3b5a47f8dae06915d5f2f194996fcabf2622e6881e`))
}

func TestHMACOfRFC7836(t *testing.T) {
	key := testenv.Hex(t, "000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f")
	got := sum(hmac.New(NewSecret256, key), testenv.Hex(t, "0126bdb87800af214341456563780100"))
	if want := testenv.Hex(t, "a1aa5f7de402d7b3d323f2991c8d4534013137010a83754fd0af6d7cd4922ed9"); !bytes.Equal(got, want) {
		t.Errorf("HMAC = %x, want %x", got, want)
	}
}

func TestAgreesWithOpenSSL(t *testing.T) {
	openssl := testenv.OpenSSL(t)
	random := rand.NewChaCha8([32]byte{1})
	// Blocks of ones carry through every word of the checksum.
	messages := [][]byte{bytes.Repeat([]byte{0xff}, 128), bytes.Repeat([]byte{0xff}, 200)}
	for _, n := range []int{0, 1, 63, 64, 65, 127, 128, 129, 1000, 70000} {
		m := make([]byte, n)
		_, _ = random.Read(m)
		messages = append(messages, m)
	}
	for _, m := range messages {
		openssl.Write("m", m)
		check(t, m, openssl.Run("dgst", "-md_gost12_256", "-binary", "m"), openssl.Run("dgst", "-md_gost12_512", "-binary", "m"))
	}
}

func TestEveryLengthAgrees(t *testing.T) {
	random := rand.NewChaCha8([32]byte{3})
	for n := range 300 {
		m := make([]byte, n)
		_, _ = random.Read(m)
		check(t, m, sum(NewSecret256(), m), sum(New512(), m))
	}
}

func TestWritesMayBeSplitAnywhere(t *testing.T) {
	message := bytes.Repeat([]byte("meter"), 40)
	want := Sum256(message)
	h := New256()
	for i := range message {
		h.Reset()
		sum(h, message[:i]) // Sum must leave the state alone.
		if got := sum(h, message[i:]); !bytes.Equal(got, want[:]) {
			t.Fatalf("split at %d: %x, want %x", i, got, want)
		}
	}
}

func BenchmarkHash(b *testing.B) {
	for name, h := range map[string]hash.Hash{"public": New256(), "secret": NewSecret256()} {
		b.Run(name, func(b *testing.B) {
			message := make([]byte, 4096)
			b.SetBytes(int64(len(message)))
			for b.Loop() {
				h.Write(message)
			}
		})
	}
}
