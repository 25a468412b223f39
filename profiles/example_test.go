package profiles_test

import (
	"fmt"
	"log"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/profiles"
)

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
