package server

import (
	"errors"
	"sync"
)

// A passphraseCache asks for passphrases only while the server starts. A key that
// is added later by a rollover is tried with the last passphrase, because nobody
// is at the terminal then.
type passphraseCache struct {
	mu      sync.Mutex
	ask     func(key string) ([]byte, error)
	answers map[string][]byte
	last    []byte
}

func (p *passphraseCache) get(key string) ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if answer, ok := p.answers[key]; ok {
		return answer, nil
	}
	if p.ask == nil {
		if p.last == nil {
			return nil, errors.New("the server was started without a passphrase: restart it with one")
		}
		return p.last, nil
	}
	answer, err := p.ask(key)
	if err == nil {
		if p.answers == nil {
			p.answers = map[string][]byte{}
		}
		p.answers[key] = answer
		p.last = answer
	}
	return answer, err
}

func (p *passphraseCache) stopAsking() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.ask = nil
}
