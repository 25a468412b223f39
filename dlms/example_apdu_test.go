package dlms_test

import (
	"encoding/hex"
	"fmt"
	"log"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/systitle"
)

// The keys and the APDU are those of the Green Book's table 40.
const table40Keys = `
guek: 000102030405060708090A0B0C0D0E0F
gak:  D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF
`

func ExampleOpen() {
	file, err := dlms.ParseKeyFile([]byte(table40Keys))
	if err != nil {
		log.Fatal(err)
	}
	sender, _ := systitle.Parse("4D4D4D0000BC614E")
	apdu, _ := hex.DecodeString("C81E3001234567411312FF935A47566827C467BC7D825C3BE4A77C3FCC056B6B")

	opened, err := dlms.Open(apdu, dlms.OpenOptions{Sender: sender, Secrets: file.Secrets, Require: dlms.Authenticated})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%s %X, %v\n", opened.Name, opened.Plain, opened.Protection)
	// Output: get-request C0010000080000010000FF0200, authenticated,encrypted
}

func ExampleProtect() {
	file, err := dlms.ParseKeyFile([]byte(table40Keys))
	if err != nil {
		log.Fatal(err)
	}
	title, _ := systitle.Parse("4D4D4D0000BC614E")
	request, _ := hex.DecodeString("C0010000080000010000FF0200")

	apdu, err := dlms.Protect(request, dlms.ProtectOptions{
		Suite: dlms.Suite0, Title: title, Secrets: file.Secrets,
		Layers: []dlms.Layer{{Kind: dlms.ServiceSpecific, Protection: dlms.Authenticated | dlms.Encrypted}},
		// A real sender records each counter on disk before it returns it.
		NextCounter: func() (uint32, error) { return 0x01234567, nil },
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%X\n", apdu)
	// Output: C81E3001234567411312FF935A47566827C467BC7D825C3BE4A77C3FCC056B6B
}
