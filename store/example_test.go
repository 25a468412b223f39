package store_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/store"
	"github.com/dlmsca/dlmsca/systitle"
)

func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "pki")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	s, err := store.Create(ctx, filepath.Join(dir, store.FileName), store.Options{})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer s.Close()

	title := systitle.Title{'M', 'M', 'M', 0, 0, 0, 0, 1}
	err = s.Update(ctx, func(tx *store.Tx) error {
		if err := tx.PutCA("operator", &store.CA{Name: "sub", State: store.Active}); err != nil {
			return err
		}
		return tx.AddCertificates(store.Addition{Actor: "line 3", Certificate: &store.Certificate{
			CA: "sub", Serial: cert.SerialFromBytes([]byte{1}), HasTitle: true, Title: title, State: store.Valid,
		}})
	})
	if err != nil {
		fmt.Println(err)
		return
	}

	err = s.View(ctx, func(tx *store.Tx) error {
		found, err := tx.ByTitles(title)
		for _, c := range found[title] {
			fmt.Println(c.Title, c.Serial, c.State)
		}
		return err
	})
	if err != nil {
		fmt.Println(err)
	}
	// Output: 4D4D4D0000000001 01 valid
}
