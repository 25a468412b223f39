package personalise

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/internal/durable"
)

// A meter may derive an agreed key in another way than the client does. The other
// candidates cannot be derived again once the ephemeral key is gone, and a meter
// whose guek is among them could never be reached. So each is kept in a key file
// of its own until a test has shown which key the meter has.

// candidatePath names the file of candidates[i]. The first candidate is in the key
// file itself, so the numbers start at 2.
func (r *keyChange) candidatePath(i int) string {
	return fmt.Sprintf("%s.new-%v-%d", r.File, r.Key, i+2)
}

// saveCandidates writes the candidates, and removes those of an earlier agreement.
func (r *keyChange) saveCandidates() error {
	if err := r.removeCandidates(); err != nil {
		return err
	}
	for i, key := range r.candidates {
		file := &dlms.KeyFile{Secrets: r.file.Secrets}
		file.Secrets.SetKey(r.Key, key)
		if err := file.Save(r.candidatePath(i)); err != nil {
			return err
		}
	}
	return nil
}

// readCandidates reads the candidates of an interrupted run.
func (r *keyChange) readCandidates() error {
	for i := 0; ; i++ {
		file, err := dlms.ReadKeyFile(r.candidatePath(i))
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
		key := file.Secrets.Key(r.Key)
		if len(key) > 0 {
			r.candidates = append(r.candidates, key)
		}
	}
}

func (r *keyChange) removeCandidates() error {
	for i := 0; ; i++ {
		err := durable.Remove(r.candidatePath(i))
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}
