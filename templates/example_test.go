package templates_test

import (
	"fmt"
	"log"

	"github.com/dlmsca/dlmsca/systitle"
	"github.com/dlmsca/dlmsca/templates"
)

func ExampleParse() {
	t, err := templates.Parse("acme", []byte("extends: meter-datasign\ntitle_prefixes: [4D4D4D]\n"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(t.Profile(), t.Validity())
	fmt.Println(t.CheckTitle(systitle.Title{'A', 'B', 'C'}))
	// Output:
	// datasign indefinite
	// the template "acme" is only for system titles that begin with 4D4D4D, not for 4142430000000000
}
