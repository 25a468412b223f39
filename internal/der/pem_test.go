package der

import (
	"bytes"
	"encoding/pem"
	"testing"
)

func TestAppendPEMAgreesWithTheStandardLibrary(t *testing.T) {
	var data []byte
	for i := range 150 {
		want := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: data})
		if got := AppendPEM([]byte("x"), "CERTIFICATE", data); !bytes.Equal(got, append([]byte("x"), want...)) {
			t.Fatalf("got %s, want %s", got, want)
		}
		data = append(data, byte(37*i))
	}
}
