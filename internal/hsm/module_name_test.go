package hsm

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestModuleNameFindsItsLibrary(t *testing.T) {
	dir := t.TempDir()
	configs, libraries := p11KitConfigs, p11KitLibraries
	defer func() { p11KitConfigs, p11KitLibraries = configs, libraries }()
	p11KitConfigs = []string{dir}
	p11KitLibraries = []string{dir}
	t.Setenv(ModuleVariable, "outranked.so")
	absolute := filepath.Join(dir, "opt", "a.so")
	for name, content := range map[string]string{
		"absolute.module": "# module: comment.so\nmodule: " + absolute + "\n",
		"relative.module": "priority: 1\nmodule: r.so\n",
		"r.so":            "",
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for name, want := range map[string]string{"absolute": absolute, "relative": filepath.Join(dir, "r.so"), "other": "other" + librarySuffix()} {
		u, err := URI{token: "t", moduleName: name}.Locate("")
		if err != nil || strings.TrimPrefix(u.module, "lib") != want {
			t.Errorf("module-name=%s: %v, %v", name, u, err)
		}
	}
}
