package dlms

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/rogpeppe/go-internal/lockedfile"
	"go.yaml.in/yaml/v3"

	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/internal/input"
)

// Save writes the file atomically and durably, with mode 0600. It keeps the
// comments and the order of what was read. If a secret would be lost, it first
// copies the old file to PATH.old-TIME. It refuses to replace a file that has
// changed since it was read, or that was never read. Processes exclude each other
// with the empty lock file .NAME.lock, which stays beside the key file.
func (f *KeyFile) Save(path string) error {
	data, err := f.marshal()
	if err != nil {
		return input.FileError(path, err)
	}
	_, err = os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = durable.WriteNew(path, data, 0o600)
	} else {
		err = f.compareAndReplace(path, data)
	}
	if err != nil {
		return err
	}
	f.source = data
	return nil
}

// compareAndReplace holds a lock from the comparison to the replacement, so that
// only one of two simultaneous saves succeeds.
func (f *KeyFile) compareAndReplace(path string, data []byte) error {
	target, err := filepath.EvalSymlinks(path)
	if err != nil {
		return input.FileError(path, err)
	}
	// The key file itself cannot carry the lock, because it is replaced by renaming.
	dir, name := filepath.Split(target)
	unlock, err := lockedfile.MutexAt(filepath.Join(dir, "."+name+".lock")).Lock()
	if err != nil {
		return fmt.Errorf("%s: cannot lock the file: %w", path, err)
	}
	defer unlock()

	old, err := ReadKeyFile(path)
	if err != nil {
		return err
	}
	if !bytes.Equal(old.source, f.source) {
		return hint.With(fmt.Errorf("%s: the file has changed since it was read", path), "let only one process at a time change a meter's keys")
	}
	return f.replace(path, old, data)
}

func (f *KeyFile) replace(path string, old *KeyFile, data []byte) error {
	lost := slices.ContainsFunc(old.fields(), func(was keyField) bool {
		kept := func(k keyField) bool { return bytes.Equal(*k.value, *was.value) }
		return len(*was.value) > 0 && !slices.ContainsFunc(f.fields(), kept)
	})
	if lost {
		// A copy, not a move: the file must never be absent.
		base := path + ".old-" + time.Now().UTC().Format("20060102T150405Z")
		err := durable.WriteNew(base, old.source, 0o600)
		for n := 2; errors.Is(err, fs.ErrExist); n++ {
			err = durable.WriteNew(fmt.Sprintf("%s-%d", base, n), old.source, 0o600)
		}
		if err != nil {
			return err
		}
	}
	return durable.Replace(path, data, 0o600)
}

func (f *KeyFile) marshal() ([]byte, error) {
	root, err := parseKeyYAML(f.source)
	if err != nil { // it was never read
		root = &yaml.Node{Kind: yaml.DocumentNode, Content: []*yaml.Node{{Kind: yaml.MappingNode}}}
	}
	entries := slices.Collect(slices.Chunk(root.Content[0].Content, 2))
	for _, field := range f.fields() {
		i := slices.IndexFunc(entries, func(e []*yaml.Node) bool { return keyName(e[0]) == field.name })
		// Quotes keep other readers of YAML from taking hex for a number.
		value := &yaml.Node{Kind: yaml.ScalarNode, Style: yaml.DoubleQuotedStyle, Value: fmt.Sprintf("%X", *field.value)}
		switch {
		case i >= 0 && len(*field.value) == 0 && entries[i][0].HeadComment+entries[i][0].FootComment == "":
			entries = slices.Delete(entries, i, i+1)
		case i >= 0:
			value.LineComment = entries[i][1].LineComment
			entries[i][1] = value
		case len(*field.value) > 0:
			entries = append(entries, []*yaml.Node{{Kind: yaml.ScalarNode, Value: field.name}, value})
		}
	}
	root.Content[0].Content = slices.Concat(entries...)
	data, err := yaml.Marshal(root)
	if err != nil {
		return nil, err
	}
	// Check that the new content reads back as the same secrets.
	back, err := ParseKeyFile(data)
	if err == nil && !slices.EqualFunc(back.fields(), f.fields(), func(a, b keyField) bool { return bytes.Equal(*a.value, *b.value) }) {
		err = errors.New("its layout cannot be kept: rewrite it with one secret a line")
	}
	return data, err
}
