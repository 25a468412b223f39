package batch_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"strings"

	"github.com/dlmsca/dlmsca/batch"
	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/csr"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	exitOn(err)
	defer func() { exitOn(os.RemoveAll(dir)) }()
	_, err = ca.Init(ctx, dir, ca.InitOptions{Name: "Acme", Key: ca.KeyOptions{NoPassphrase: true}})
	exitOn(err)
	pki, err := ca.Open(ctx, dir, ca.Options{})
	exitOn(err)
	defer pki.Close()

	// A meter's request, in a manifest. From a file: batch.Open("shift.xlsx").
	key, err := keys.Generate(keys.P256)
	exitOn(err)
	request, err := csr.New(key, systitle.Title{'M', 'M', 'M', 0, 0, 0, 0, 1})
	exitOn(err)
	manifest, err := batch.Read(strings.NewReader(fmt.Sprintf("template,csr\nmeter-datasign,%X\nmeter-datasign,\n", request.Raw())))
	exitOn(err)
	defer manifest.Close()

	summary, err := batch.Run(ctx, pki, manifest, batch.Options{
		Folder: filepath.Join(dir, "out"),
		Each: func(r batch.Result) {
			if r.Err != nil {
				fmt.Println("row", r.Number, r.Outcome, "because", r.Err)
			} else {
				fmt.Println("row", r.Number, r.Outcome, "as", r.File)
			}
		},
	})
	exitOn(err)
	fmt.Println(summary.Issued, "of", summary.Rows)
	// Output:
	// row 2 issued as 4D4D4D0000000001-datasign.pem
	// row 3 failed because the csr cell is empty
	// 1 of 2
}

func exitOn(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
