package ca_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func Example() {
	ctx := context.Background()
	dir := must(os.MkdirTemp("", "pki"))
	defer func() { _ = os.RemoveAll(dir) }()

	must(ca.Init(ctx, dir, ca.InitOptions{Name: "Acme", Suite: keys.P256, Key: ca.KeyOptions{NoPassphrase: true}}))
	pki := must(ca.Open(ctx, dir, ca.Options{}))
	defer pki.Close()

	// A meter would make this request, and csr.Decode would read it.
	request := must(csr.New(must(keys.Generate(keys.P256)), must(systitle.Parse("4D4D4D0000BC614E"))))

	issued := must(pki.Issue(ctx, ca.Request{CSR: request, Template: must(templates.Load("meter-datasign"))}))
	fmt.Println(issued.Certificate.Subject(), "from", issued.Certificate.Issuer())
	// Output: CN=4D4D4D0000BC614E from CN=Acme Sub-CA
}
