package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
	"github.com/dlmsca/dlmsca/templates"
)

// A template's name is part of URLs, and of the step client's provisioners.
var templateName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// Templates returns by name what the server of the PKI in dir offers: the
// built-in templates of end entities, and the files in server/templates.
func Templates(dir string) (map[string]*templates.Template, error) {
	offered := map[string]*templates.Template{}
	for _, name := range templates.Names() {
		t, err := templates.Builtin(name)
		if err != nil {
			return nil, err
		}
		if !t.Profile().IsCA() {
			offered[name] = t
		}
	}
	folder := filepath.Join(Folder(dir), "templates")
	entries, err := os.ReadDir(folder)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, input.FileError(folder, err)
	}
	for _, entry := range entries {
		extension := strings.ToLower(filepath.Ext(entry.Name()))
		isYAML := extension == ".yaml" || extension == ".yml"
		if !isYAML || strings.HasPrefix(entry.Name(), ".") {
			continue
		}
		path := filepath.Join(folder, entry.Name())
		t, err := templates.Load(path)
		switch {
		case err != nil:
			return nil, err
		case t.Profile().IsCA():
			err = hint.With(errors.New("it is for CA certificates, which are never issued online"), "remove the file from that folder")
		case offered[t.Name()] != nil || slices.Contains(templates.Names(), t.Name()):
			err = hint.With(fmt.Errorf("there is another template named %q", t.Name()), "rename the file")
		case !templateName.MatchString(t.Name()):
			err = errors.New("name the file with up to 64 letters, digits, dots, dashes and underscores")
		}
		if err != nil {
			return nil, input.FileError(path, err)
		}
		offered[t.Name()] = t
	}
	return offered, nil
}
