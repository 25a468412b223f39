package gostx509_test

import (
	"fmt"
	"log"

	"github.com/dlmsca/dlmsca/gostx509"
)

func Example() {
	key, err := gostx509.GenerateKey()
	if err != nil {
		log.Fatal(err)
	}
	sig, err := key.Sign([]byte("1520 kWh"))
	if err != nil {
		log.Fatal(err)
	}

	// The other side finds this SubjectPublicKeyInfo in a certificate.
	public, err := gostx509.ParsePublicKey(key.Public().Marshal())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(public)
	fmt.Println(public.Verify([]byte("1520 kWh"), sig))
	fmt.Println(public.Verify([]byte("1250 kWh"), sig))
	// Output:
	// GOST paramSetB
	// true
	// false
}
