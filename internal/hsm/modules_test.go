package hsm

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

func TestWhichModuleIsLoaded(t *testing.T) {
	t.Setenv(ModuleVariable, "")
	dir := t.TempDir()
	parse := func(text string) URI {
		u, err := ParseURI("pkcs11:" + text)
		if err != nil {
			t.Fatal(err)
		}
		return u
	}
	want := func(text, module string) {
		t.Helper()
		if u, err := parse(text).Locate(dir); err != nil || u.module != module {
			t.Errorf("%s: %q, %v; want %q", text, u.module, err, module)
		}
	}
	for _, text := range []string{"token=a;object=1?module-path=gone.so", "token=a;object=1?module-path=old.so", "token=a;object=2?module-path=new.so"} {
		if err := parse(text).Remember(dir); err != nil {
			t.Fatal(err)
		}
	}
	want("token=a;object=1", "old.so")
	want("token=a;object=3", "new.so")
	want("token=b;object=1", "")

	if err := os.WriteFile(filepath.Join(dir, ModulesFile), []byte("\uFEFF# ours\r\n\r\n/opt/hsm.so\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := parse("token=a").Locate(dir)
	testenv.WantError(t, err, "hsm.modules: line 3")

	t.Setenv(ModuleVariable, "everywhere.so")
	want("token=a;object=1", "everywhere.so")
	want("token=a;object=1?module-path=typed.so", "typed.so")
}
