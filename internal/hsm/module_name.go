package hsm

import (
	"path/filepath"
	"runtime"
	"strings"

	"github.com/dlmsca/dlmsca/internal/input"
)

// These are where p11-kit keeps each module's NAME.module, and the libraries
// that those files name without a folder. They are variables for the tests.
var (
	p11KitConfigs   = []string{"/etc/pkcs11/modules", "/usr/share/p11-kit/modules"}
	p11KitLibraries = []string{"/usr/lib/*/pkcs11", "/usr/lib64/pkcs11", "/usr/lib/pkcs11"}
)

// library returns the module to load, which by default is p11-kit's proxy.
func (u URI) library() string {
	if u.module == "" {
		return "p11-kit-proxy" + librarySuffix()
	}
	return u.module
}

func librarySuffix() string {
	switch runtime.GOOS {
	case "windows":
		return ".dll"
	case "darwin":
		return ".dylib"
	}
	return ".so"
}

// withModulePath replaces a module-name, which has no folder, prefix or suffix
// (RFC 7512 2.4), with the library that is registered with p11-kit under that
// name, or else with a file name for the system's search path.
func (u URI) withModulePath() URI {
	name := u.moduleName
	if name == "" {
		return u
	}
	u.moduleName = ""
	u.module = registeredModule(name)
	switch {
	case u.module != "":
	case runtime.GOOS == "windows":
		u.module = name + librarySuffix()
	default:
		u.module = "lib" + name + librarySuffix()
	}
	return u
}

// registeredModule returns "" if p11-kit does not know the name.
func registeredModule(name string) string {
	for _, dir := range p11KitConfigs {
		config, err := input.ReadFile(filepath.Join(dir, name+".module"), nil, maxModulesFile)
		if err != nil {
			continue
		}
		for line := range strings.Lines(string(config)) {
			setting, value, _ := strings.Cut(line, ":")
			if strings.TrimSpace(setting) == "module" {
				return inP11KitFolder(strings.TrimSpace(value))
			}
		}
	}
	return ""
}

func inP11KitFolder(library string) string {
	if library == "" || filepath.IsAbs(library) {
		return library
	}
	for _, dir := range p11KitLibraries {
		if found, _ := filepath.Glob(filepath.Join(dir, library)); len(found) > 0 {
			return found[0]
		}
	}
	return library
}
