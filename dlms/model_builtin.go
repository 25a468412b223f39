package dlms

import (
	"embed"
	"slices"
	"strings"
)

//go:embed models/*.yaml
var builtinModels embed.FS

// BuiltinModelNames returns the sorted names that [BuiltinModel] knows.
func BuiltinModelNames() []string {
	entries, _ := builtinModels.ReadDir("models") // the folder is embedded
	var names []string
	for _, entry := range entries {
		names = append(names, strings.TrimSuffix(entry.Name(), ".yaml"))
	}
	slices.Sort(names)
	return names
}

// BuiltinModel returns the model file of a companion profile or of a DLMS library, for
// [Model.Load]. Its comments say where the values come from.
func BuiltinModel(name string) (file []byte, ok bool) {
	file, err := builtinModels.ReadFile("models/" + strings.ToLower(name) + ".yaml")
	return file, err == nil
}
