package personalise_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/dlmsca/dlmsca/ca"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/personalise"
	"github.com/dlmsca/dlmsca/systitle"
)

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}

func Example() {
	ctx, dir := context.Background(), must(os.MkdirTemp("", "example"))
	defer func() { _ = os.RemoveAll(dir) }()
	root := must(ca.Init(ctx, filepath.Join(dir, "pki"), ca.InitOptions{Name: "Acme", Key: ca.KeyOptions{NoPassphrase: true}}))[0]
	pki := must(ca.Open(ctx, filepath.Join(dir, "pki"), ca.Options{}))
	defer pki.Close()

	model := dlms.NewModel(dlms.Suite1)
	secrets := dlms.Secrets{GUEK: []byte("sixteen byte key"), GAK: []byte("and another one!")}
	blank := simulator.Config{Title: must(systitle.Parse("4D4D4D0000BC614E")), Model: model, Secrets: secrets}
	blank.Anchors = append(blank.Anchors, root.Certificate)
	meter := must(simulator.Start("tcp://127.0.0.1:0", blank))
	defer meter.Close()

	station := must(personalise.NewStation(ctx, pki, personalise.Options{}))
	result := must(station.Personalise(ctx, dlms.Config{
		Address: meter.Address(), Model: model, Secrets: secrets,
		Title: must(systitle.Parse("4D4D4D0000000001")), Counters: dlms.OpenCounters(filepath.Join(dir, "counters")),
	}))
	for _, c := range result.Certificates {
		fmt.Println(c.Title, c.Profile, c.Status)
	}
	// Output:
	// 4D4D4D0000BC614E datasign valid
	// 4D4D4D0000BC614E keyagree valid
}
