package gbcs_test

import (
	"encoding/hex"
	"fmt"
	"log"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/gbcs"
)

// This response has no signature, so it can only be read unverified. For a real one,
// give the device's signing certificate in OpenOptions.Certificates.
func ExampleRead() {
	apdu, _ := hex.DecodeString("DF090200000000000003E80800DB1234567890A00890B3D51F300100000002000B0302010500")
	m, err := gbcs.Read(apdu, dlms.OpenOptions{Unverified: true})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(gbcs.UseCase(m.Header.Code), m.Header.Kind, "from", m.Header.Originator, m.Response.Status)
	// Output: CS02d response from 00DB1234567890A0 wrong-public-key
}
