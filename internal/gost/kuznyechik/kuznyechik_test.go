package kuznyechik

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// check encrypts and decrypts whole blocks, in place.
func check(t *testing.T, key, plain, want []byte) {
	t.Helper()
	c, err := NewCipher(key)
	if err != nil {
		t.Fatal(err)
	}
	for i := 0; i < len(plain); i += c.BlockSize() {
		b := bytes.Clone(plain[i : i+BlockSize])
		if c.Encrypt(b, b); !bytes.Equal(b, want[i:i+BlockSize]) {
			t.Fatalf("key %x, block %d encrypts to %x, want %x", key, i/BlockSize, b, want[i:i+BlockSize])
		}
		if c.Decrypt(b, b); !bytes.Equal(b, plain[i:i+BlockSize]) {
			t.Fatalf("key %x, block %d decrypts to %x, want %x", key, i/BlockSize, b, plain[i:i+BlockSize])
		}
	}
}

func TestRFC7801(t *testing.T) {
	check(t, testenv.Hex(t, "8899aabbccddeeff0011223344556677fedcba98765432100123456789abcdef"),
		testenv.Hex(t, "1122334455667700ffeeddccbbaa9988"), testenv.Hex(t, "7f679d90bebc24305a468d42b9d4edcd"))
}

func TestAgreesWithOpenSSL(t *testing.T) {
	openssl := testenv.OpenSSL(t)
	random := rand.NewChaCha8([32]byte{2})
	for range 8 {
		data := make([]byte, KeySize+64*BlockSize)
		_, _ = random.Read(data)
		key, plain := data[:KeySize], data[KeySize:]
		check(t, key, plain, openssl.Run("enc", "-kuznyechik-ecb", "-nopad", "-K", hex.EncodeToString(key), "-in", openssl.Write("plain", plain)))
	}
}

func TestWrongKeySize(t *testing.T) {
	_, err := NewCipher(make([]byte, 16))
	testenv.WantError(t, err, "32 bytes, not 16")
}

func BenchmarkEncrypt(b *testing.B) {
	c, _ := NewCipher(make([]byte, KeySize))
	buf := make([]byte, BlockSize)
	b.SetBytes(BlockSize)
	for b.Loop() {
		c.Encrypt(buf, buf)
	}
}
