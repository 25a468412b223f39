package cert_test

import (
	"fmt"
	"log"
	"os"

	"github.com/dlmsca/dlmsca/cert"
)

func Example() {
	data, err := os.ReadFile("../testdata/certs/gost/keyagree.pem")
	if err != nil {
		log.Fatal(err)
	}
	certificates, err := cert.Decode(data)
	if err != nil {
		log.Fatal(err)
	}
	c := certificates[0]
	title, _ := c.Title()
	fmt.Println(title, c.KeyUsage(), c.Algorithm())
	// Output: 4D4D4D0000BC614E keyAgreement GOST R 34.10-2012 with Streebog-256
}

func ExampleCertificate_X509() {
	for _, suite := range []string{"p256", "gost"} {
		data, err := os.ReadFile("../testdata/certs/" + suite + "/datasign.pem")
		if err != nil {
			log.Fatal(err)
		}
		certificates, err := cert.Decode(data)
		if err != nil {
			log.Fatal(err)
		}
		converted, err := certificates[0].X509()
		if err != nil {
			fmt.Println(err)
			continue
		}
		fmt.Println(converted.Subject.CommonName, converted.SignatureAlgorithm)
	}
	// Output:
	// 4D4D4D0000BC614E ECDSA-SHA256
	// the signature algorithm GOST R 34.10-2012 with Streebog-256 is not supported by crypto/x509
}
