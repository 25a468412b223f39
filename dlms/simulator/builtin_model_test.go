package simulator

import (
	"bytes"
	"testing"

	"github.com/dlmsca/dlmsca/dlms"
)

func TestBuiltinModels(t *testing.T) {
	for _, name := range dlms.BuiltinModelNames() {
		file, ok := dlms.BuiltinModel(name)
		if !ok || !bytes.Contains(file, []byte("\n# Source: ")) {
			t.Errorf("%s does not say where its values come from", name)
		}
		newFixture(t, dlms.Suite1, string(file)).start().exercise()
	}
}
