package store_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/store"
)

// An auditor reads who did what.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "pki")
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = os.RemoveAll(dir) }()
	_, err = ca.Init(ca.WithActor(ctx, "operator"), dir, ca.InitOptions{Name: "Acme", Key: ca.KeyOptions{NoPassphrase: true}})
	if err != nil {
		log.Panic(err)
	}

	location, err := store.Locate(dir)
	if err != nil {
		log.Panic(err)
	}
	s, err := store.Open(ctx, location, store.Options{})
	if err != nil {
		log.Panic(err)
	}
	defer s.Close()
	err = s.EachEntry(ctx, store.LogQuery{}, func(e *store.Entry) error {
		if e.Action == store.ActionIssue {
			fmt.Println(e.Actor, "had", e.CA, "issue certificate", e.Certificate)
		}
		return nil
	})
	if err != nil {
		log.Panic(err)
	}
	// Output:
	// operator had root issue certificate 1
	// operator had root issue certificate 2
}
