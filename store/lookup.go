package store

import (
	"fmt"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/internal/storedriver"
	"github.com/dlmsca/dlmsca/keys"
	"github.com/dlmsca/dlmsca/systitle"
)

// ByID returns the certificate of each ID, or [ErrNotFound].
func (tx *Tx) ByID(ids ...uint64) ([]*Certificate, error) {
	rows, err := tx.rowsByID(ids)
	if err != nil {
		return nil, err
	}
	found := make([]*Certificate, len(rows))
	for i, row := range rows {
		found[i] = tx.readCertificate(row)
	}
	return found, tx.err
}

func (tx *Tx) rowsByID(ids []uint64) ([]storedriver.Row, error) {
	wanted := make([]storedriver.Key, len(ids))
	for i, id := range ids {
		if id == 0 || id > tx.head.certificates {
			return nil, fmt.Errorf("certificate record %d: %w", id, ErrNotFound)
		}
		wanted[i] = idKey(id)
	}
	rows, err := tx.get(storedriver.Certificates, wanted...)
	if err != nil {
		return nil, err
	}
	for i, row := range rows {
		if row == nil {
			return nil, tx.damaged("certificate record %d is missing", ids[i])
		}
	}
	return rows, nil
}

// find may return more than was asked for.
func (tx *Tx) find(column int, values [][]byte) ([]*Certificate, error) {
	if tx.err != nil || len(values) == 0 {
		return nil, tx.err
	}
	rows, err := tx.db.Find(column, values)
	if err != nil {
		return nil, tx.fail(err)
	}
	found := make([]*Certificate, len(rows))
	for i, row := range rows {
		found[i] = tx.readCertificate(row)
	}
	return found, tx.err
}

func lookUp[K comparable](tx *Tx, column int, wanted []K, encode func(K) []byte, of func(*Certificate) K) (map[K][]*Certificate, error) {
	values := make([][]byte, len(wanted))
	for i, k := range wanted {
		values[i] = encode(k)
	}
	found, err := tx.find(column, values)
	if err != nil {
		return nil, err
	}
	all := make(map[K][]*Certificate, len(found))
	for _, c := range found {
		all[of(c)] = append(all[of(c)], c)
	}
	result := make(map[K][]*Certificate, len(all))
	for _, k := range wanted {
		if list := all[k]; list != nil {
			result[k] = list
		}
	}
	return result, nil
}

// BySerials returns the certificates of each serial, oldest first. There may
// be several, since a serial is unique only within its CA.
func (tx *Tx) BySerials(serials ...cert.Serial) (map[cert.Serial][]*Certificate, error) {
	return lookUp(tx, storedriver.ColSerial, serials, cert.Serial.Bytes, func(c *Certificate) cert.Serial { return c.Serial })
}

// ByTitles returns the certificates of each title, in any role, oldest first.
func (tx *Tx) ByTitles(titles ...systitle.Title) (map[systitle.Title][]*Certificate, error) {
	return lookUp(tx, storedriver.ColTitle, titles, func(t systitle.Title) []byte { return []byte(t.String()) },
		func(c *Certificate) systitle.Title { return c.Title })
}

// ByKeys returns the certificates of each public key, oldest first.
func (tx *Tx) ByKeys(fingerprints ...keys.Fingerprint) (map[keys.Fingerprint][]*Certificate, error) {
	return lookUp(tx, storedriver.ColKey, fingerprints, func(k keys.Fingerprint) []byte { return k[:] },
		func(c *Certificate) keys.Fingerprint { return c.Key })
}
