package chain_test

import (
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/crl"
)

func read[T any](name string, decode func([]byte) ([]T, error)) []T {
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		log.Fatal(err)
	}
	objects, err := decode(data)
	if err != nil {
		log.Fatal(err)
	}
	return objects
}

func ExampleVerify() {
	meter := read("meter.pem", cert.Decode)[0]
	opts := chain.Options{
		Anchors:       read("root.pem", cert.Decode),
		Intermediates: read("sub.pem", cert.Decode),
		Time:          time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC),
	}
	path, err := chain.Verify(meter, opts)
	if err != nil {
		log.Fatal(err)
	}
	for _, c := range path.Certificates {
		fmt.Println(c.Subject())
	}

	// With CRLs, revocation counts too.
	opts.CRLs = append(read("root.crl", crl.Decode), read("sub.crl", crl.Decode)...)
	_, err = chain.Verify(meter, opts)
	if refusal, ok := errors.AsType[*chain.Error](err); ok && refusal.Reason == chain.Revoked {
		fmt.Println(refusal.Certificate.Subject(), "is revoked:", refusal.Entry.Reason)
	}
	// Output:
	// CN=4D4D4D0000BC614E
	// CN=Acme Sub-CA
	// CN=Acme Root CA
	// CN=4D4D4D0000BC614E is revoked: keyCompromise
}
