package hsm

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/input"
)

// A PKCS#11 module is code that receives the PIN, and its path differs from machine
// to machine. So the path comes from these two places, and never from the store.
const (
	// ModuleVariable is the environment variable with the module of all tokens.
	ModuleVariable = "DLMSCA_PKCS11_MODULE"
	// ModulesFile, in a PKI's folder, has a URI with a module-path on each line.
	ModulesFile = "hsm.modules"

	maxModulesFile = 1 << 20
)

// WithoutModule returns the URI as it may be shared between machines.
func (u URI) WithoutModule() URI {
	u.module = ""
	u.moduleName = ""
	return u
}

// Locate adds the module to a URI that names none. It looks in the environment, then
// in dir's [ModulesFile] for the last line about that key, then for the last line
// about that token. Dir may be empty.
func (u URI) Locate(dir string) (URI, error) {
	u = u.withModulePath()
	if u.module == "" {
		u.module = os.Getenv(ModuleVariable)
	}
	if u.module != "" || dir == "" {
		return u, nil
	}
	_, known, err := readModules(dir)
	for _, same := range []func(URI) URI{URI.WithoutModule, func(u URI) URI { return u.WithoutModule().Token() }} {
		for _, line := range slices.Backward(known) {
			module := line.withModulePath().module
			if module != "" && same(line) == same(u) {
				u.module = module
				return u, nil
			}
		}
	}
	return u, err
}

// Remember saves u's module in dir, for [URI.Locate]. Calls for one dir must not
// overlap.
func (u URI) Remember(dir string) (err error) {
	if filepath.Base(u.module) != u.module && u.module != "" { // a bare name is for the system's search path
		if u.module, err = filepath.Abs(u.module); err != nil {
			return err
		}
	}
	lines, known, err := readModules(dir)
	if err != nil || u.module == "" {
		return err
	}
	var text strings.Builder
	for i, line := range lines {
		if known[i].WithoutModule() != u.WithoutModule() {
			text.WriteString(line + "\n")
		}
	}
	return durable.Replace(filepath.Join(dir, ModulesFile), []byte(text.String()+u.String()+"\n"), 0o644)
}

// readModules returns the file's lines, and each as a URI: zero for a comment.
func readModules(dir string) (lines []string, known []URI, err error) {
	path := filepath.Join(dir, ModulesFile)
	data, err := input.ReadFile(path, nil, maxModulesFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, nil
	} else if err != nil {
		return nil, nil, err
	}
	text, err := input.Text(data)
	if err != nil {
		return nil, nil, input.FileError(path, err)
	}
	for line := range strings.Lines(text) {
		var u URI
		line = strings.TrimSpace(line)
		if line != "" && line[0] != '#' {
			if u, err = ParseURI(line); err != nil {
				return nil, nil, input.FileError(path, fmt.Errorf("line %d: %w", len(lines)+1, err))
			}
		}
		lines = append(lines, line)
		known = append(known, u)
	}
	return lines, known, nil
}
