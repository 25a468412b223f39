package testenv

import (
	"os"
	"path/filepath"
	"testing"
)

// SoftHSMModule returns the path of SoftHSM's PKCS#11 library.
func SoftHSMModule(t testing.TB) string {
	t.Helper()
	Program(t, "softhsm2-util")
	for _, lib := range []string{"/usr/lib", "/usr/lib64", "/usr/local/lib", "/opt/homebrew/lib"} {
		path := filepath.Join(lib, "softhsm", "libsofthsm2.so")
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	Missing(t, "libsofthsm2.so")
	return ""
}

// SoftHSM makes a token with the PIN 1234 for this process, and returns its URI
// and the folder that holds it. The test must not be parallel.
func SoftHSM(t testing.TB) (uri, folder string) {
	t.Helper()
	module := SoftHSMModule(t)
	util := NewTool(t, "softhsm2-util")
	folder = t.TempDir()
	config := util.Write("softhsm2.conf", []byte("directories.tokendir = "+folder+"\n"))
	t.Setenv("SOFTHSM2_CONF", config)
	util.Env = append(util.Env, "SOFTHSM2_CONF="+config)
	util.Run("--init-token", "--free", "--label", "test", "--pin", "1234", "--so-pin", "5678")
	return "pkcs11:token=test?module-path=" + module, folder
}
