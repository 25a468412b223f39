package crl_test

import (
	"fmt"
	"log"
	"math/big"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/crl"
	"github.com/dlmsca/dlmsca/keys"
)

func Example() {
	key, err := keys.Generate(keys.GOST)
	if err != nil {
		log.Fatal(err)
	}
	stolen := cert.SerialFromBytes([]byte{0x4A, 0x21})
	draft := crl.Draft{
		Algorithm:  key.Suite().Algorithm(),
		Issuer:     cert.NewName(cert.NewAttribute(cert.OIDCommonName(), "Acme CA")),
		ThisUpdate: time.Now(),
		NextUpdate: time.Now().AddDate(0, 0, 30),
		Number:     big.NewInt(1),
		Entries: func(yield func(crl.Entry, error) bool) {
			yield(crl.Entry{Serial: stolen, Time: time.Now(), Reason: cert.KeyCompromise}, nil)
		},
	}
	tbs, err := draft.Marshal()
	if err != nil {
		log.Fatal(err)
	}
	signature, err := key.Sign(tbs)
	if err != nil {
		log.Fatal(err)
	}
	list, err := crl.Assemble(tbs, draft.Algorithm, signature)
	if err != nil {
		log.Fatal(err)
	}

	if entry, found := list.Find(stolen); found && list.CheckSignature(key.Public()) == nil {
		fmt.Println(list.Issuer(), "revoked", entry.Serial, "for", entry.Reason)
	}
	// Output: CN=Acme CA revoked 4A21 for keyCompromise
}
