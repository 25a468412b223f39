package personalise

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/durable"
	"github.com/dlmsca/dlmsca/internal/hint"
	"github.com/dlmsca/dlmsca/vault"
)

// A fileStore is one meter's key file.
//
// The file has room for one candidate for each secret. But a meter may derive an agreed
// key in another way than the client does, and the other candidates cannot be derived
// again once the ephemeral key is gone. So each is kept in a key file of its own until a
// test has shown which key the meter has.
type fileStore struct {
	name   string
	file   *dlms.KeyFile
	others map[vault.Name][][]byte
	// confirmed covers only this run, because a key file records no times.
	confirmed map[vault.Name]time.Time
}

func openFileStore(path string) (*fileStore, error) {
	file, err := dlms.ReadKeyFile(path)
	if err != nil {
		return nil, err
	}
	s := &fileStore{name: path, file: file, others: map[vault.Name][][]byte{}, confirmed: map[vault.Name]time.Time{}}
	for _, name := range vault.Names() {
		if len(s.candidates(name)) == 0 {
			continue
		}
		if err := s.readOthers(name); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *fileStore) path() string                         { return s.name }
func (s *fileStore) secrets() dlms.Secrets                { return s.file.Secrets }
func (s *fileStore) replacedAt(name vault.Name) time.Time { return s.confirmed[name] }
func (*fileStore) reached(context.Context) error          { return nil }

func (s *fileStore) candidates(name vault.Name) [][]byte {
	next := *secretIn(&s.file.Next, name)
	if next == nil {
		return nil
	}
	return append([][]byte{next}, s.others[name]...)
}

func (s *fileStore) prepareAgreement(context.Context, vault.Name) error { return s.file.Save(s.name) }

func (s *fileStore) propose(_ context.Context, name vault.Name, candidates ...[]byte) error {
	next := secretIn(&s.file.Next, name)
	old := *next
	*next = candidates[0]
	err := s.file.Save(s.name)
	if err != nil {
		*next = old
	}
	s.others[name] = candidates[1:]
	// Stopping here would lose the other candidates for certain, so the tests go ahead.
	_ = s.saveOthers(name)
	return err
}

func (s *fileStore) confirm(_ context.Context, name vault.Name, value []byte) error {
	*secretIn(&s.file.Secrets, name) = value
	*secretIn(&s.file.Next, name) = nil
	if err := s.file.Save(s.name); err != nil {
		return err
	}
	s.confirmed[name] = time.Now()
	_ = s.removeOthers(name) // the change is complete even if a file stays behind
	return nil
}

func (s *fileStore) rescue(name vault.Name, value []byte, failure error) error {
	path := s.name + ".new-" + rand.Text()[:8]
	if s.saveCopy(path, name, value) != nil {
		return failure
	}
	return hint.Append(failure, hint.RekeySavedSeparately, name, path)
}

// saveCopy writes the meter's secrets, with one of them replaced, to a new key file.
func (s *fileStore) saveCopy(path string, name vault.Name, value []byte) error {
	file := &dlms.KeyFile{Secrets: s.file.Secrets}
	*secretIn(&file.Secrets, name) = value
	return file.Save(path)
}

// otherPath names the file of others[name][i]. The first candidate is in the key
// file itself, so the numbers start at 2.
func (s *fileStore) otherPath(name vault.Name, i int) string {
	return fmt.Sprintf("%s.new-%s-%d", s.name, name, i+2)
}

// saveOthers writes the other candidates, and removes those of an earlier agreement.
func (s *fileStore) saveOthers(name vault.Name) error {
	if err := s.removeOthers(name); err != nil {
		return err
	}
	for i, key := range s.others[name] {
		if err := s.saveCopy(s.otherPath(name, i), name, key); err != nil {
			return err
		}
	}
	return nil
}

func (s *fileStore) readOthers(name vault.Name) error {
	for i := 0; ; i++ {
		file, err := dlms.ReadKeyFile(s.otherPath(name, i))
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
		key := *secretIn(&file.Secrets, name)
		if len(key) > 0 {
			s.others[name] = append(s.others[name], key)
		}
	}
}

func (s *fileStore) removeOthers(name vault.Name) error {
	for i := 0; ; i++ {
		err := durable.Remove(s.otherPath(name, i))
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}
