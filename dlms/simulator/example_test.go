package simulator_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/dlms/simulator"
	"github.com/dlmsca/dlmsca/systitle"
)

func Example() {
	model := dlms.NewModel(dlms.Suite0)
	secrets := dlms.Secrets{GUEK: []byte("sixteen byte key"), GAK: []byte("and another one!")}
	meter, err := simulator.Start("tcp://127.0.0.1:0", simulator.Config{
		Title: systitle.Title{'M', 'M', 'M', 0, 0, 0xBC, 0x61, 0x4E}, Model: model, Secrets: secrets,
	})
	if err != nil {
		log.Panic(err)
	}
	defer meter.Close()

	counters, err := os.MkdirTemp("", "counters") // with real keys, keep this folder for ever
	if err != nil {
		log.Panic(err)
	}
	defer func() { _ = os.RemoveAll(counters) }()
	client, err := dlms.Dial(context.Background(), dlms.Config{
		Address: meter.Address(), Model: model, Secrets: secrets,
		Title: systitle.Title{'M', 'M', 'M', 0, 0, 0, 0, 1}, Counters: dlms.OpenCounters(counters),
	})
	if err != nil {
		log.Panic(err)
	}
	defer client.Close()
	fmt.Println(client.ReadTitle(context.Background()))
	// Output: 4D4D4D0000BC614E <nil>
}
