package profiles_test

import (
	"fmt"
	"log"
	"os"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/chain"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

func readGOST(name string) []*cert.Certificate {
	data, err := os.ReadFile("../testdata/certs/gost/" + name)
	if err != nil {
		log.Fatal(err)
	}
	certificates, err := cert.Decode(data)
	if err != nil {
		log.Fatal(err)
	}
	return certificates
}

func ExampleLint() {
	meter := readGOST("datasign.pem")[0]
	fmt.Println(profiles.Detect(meter), profiles.Lint(meter, profiles.LintOptions{}).Err())

	for _, finding := range profiles.Lint(meter, profiles.LintOptions{Profile: profiles.KeyAgree}).AtLeast(profiles.Error) {
		fmt.Println("as keyagree:", finding.Rule)
	}
	// Output:
	// datasign <nil>
	// as keyagree: key-usage-bits
}

func ExampleVerify() {
	meter := readGOST("datasign.pem")[0]
	verdict, err := profiles.Verify(meter, profiles.VerifyOptions{
		Profile: profiles.DataSign,
		Chain: chain.Options{
			Anchors:       readGOST("root.pem"),
			Intermediates: readGOST("sub-ca.pem"),
			Time:          meter.NotBefore().AddDate(1, 0, 0), // left out, it is now
			// CRLs, from crl.Decode, would turn revocation checking on.
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, link := range verdict.Path {
		fmt.Println(link.Profile, link.Certificate.Algorithm())
	}
	// Output:
	// datasign GOST R 34.10-2012 with Streebog-256
	// sub-ca GOST R 34.10-2012 with Streebog-256
	// root GOST R 34.10-2012 with Streebog-256
}

func ExampleLintRequest() {
	key, err := keys.Generate(keys.P256)
	if err != nil {
		log.Fatal(err)
	}
	request, err := csr.Draft{Subject: cert.NewName(cert.NewAttribute(cert.OIDCommonName(), "4d4d4d0000bc614e"))}.Sign(key)
	if err != nil {
		log.Fatal(err)
	}
	for _, finding := range profiles.LintRequest(request, profiles.LintOptions{}) {
		fmt.Println(finding.Level, finding)
	}
	// Output:
	// warning request-title-lower-case: found the CN "4d4d4d0000bc614e"; expected a system title in upper case (Green Book Table 27)
}
