package personalise

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms"
	"github.com/dlmsca/dlmsca/systitle"
)

// A session is one connection to one meter.
type session struct {
	client *dlms.Client
	title  systitle.Title
	listed []dlms.StoredCertificate // as read when the session began
	// exported caches the results of exportListed, by the index in listed.
	exported map[int]*cert.Certificate
}

// connect opens an association, and reads the meter's system title and its list of
// certificates.
func connect(ctx context.Context, config dlms.Config) (*session, error) {
	client, err := dlms.Dial(ctx, config)
	if err != nil {
		return nil, err
	}
	conn := &session{client: client, exported: map[int]*cert.Certificate{}}
	conn.title, err = client.ReadTitle(ctx)
	if err != nil {
		conn.close()
		return nil, inStep(err, "read the system title")
	}
	conn.listed, err = client.Certificates(ctx)
	if err != nil {
		conn.close()
		return nil, inStep(err, "list the certificates")
	}
	return conn, nil
}

// close releases the association. A failed release undoes nothing, so it is ignored.
func (conn *session) close() { _ = conn.client.Close() }

func (conn *session) holds(c *cert.Certificate) bool {
	return slices.ContainsFunc(conn.listed, func(s dlms.StoredCertificate) bool { return s.Is(c) })
}

// holdsCA reports whether the meter holds a CA's certificate or, as after a takeover, a
// cross-certificate for that CA.
func (conn *session) holdsCA(ctx context.Context, c *cert.Certificate) (bool, error) {
	if conn.holds(c) {
		return true, nil
	}
	for i, s := range conn.listed {
		if s.Entity != dlms.CAEntity || s.Subject != c.Subject().String() || s.Issuer == c.Issuer().String() {
			continue
		}
		held, err := conn.exportListed(ctx, i)
		if err != nil {
			return false, err
		}
		if held != nil && isCrossCertificate(held, c) {
			return true, nil
		}
	}
	return false, nil
}

// exportListed returns the certificate listed[i], or nil if the meter does not export it.
func (conn *session) exportListed(ctx context.Context, i int) (*cert.Certificate, error) {
	if c, done := conn.exported[i]; done {
		return c, nil
	}
	listed := conn.listed[i]
	c, err := conn.client.ExportCertificate(ctx, listed.ID())
	if err != nil && !errors.Is(err, dlms.ErrRefused) {
		return nil, inStep(err, "export the certificate of %s", listed.Subject)
	}
	if err != nil || !listed.Is(c) {
		c = nil
	}
	conn.exported[i] = c
	return c, nil
}

// ownCertificate exports the meter's own certificate of a type. It returns nil if the
// meter has none.
func (conn *session) ownCertificate(ctx context.Context, t dlms.KeyType) (*cert.Certificate, error) {
	var listed []dlms.StoredCertificate
	for _, s := range conn.listed {
		if s.Entity == dlms.MeterEntity && s.Type == t {
			listed = append(listed, s)
		}
	}
	if len(listed) == 0 {
		return nil, nil
	}
	if len(listed) > 1 {
		// The meter has kept older certificates, and only it knows which is in use.
		c, err := conn.exportOwn(ctx, dlms.ByEntity(dlms.MeterEntity, t, conn.title), t)
		if !errors.Is(err, dlms.ErrRefused) && !isRefusal(err) {
			return c, err
		}
	}
	return conn.exportOwn(ctx, listed[len(listed)-1].ID(), t)
}

func (conn *session) exportOwn(ctx context.Context, id dlms.CertificateID, t dlms.KeyType) (*cert.Certificate, error) {
	c, err := conn.client.ExportCertificate(ctx, id)
	if err != nil {
		return nil, err
	}
	if title, _ := c.Title(); title != conn.title || dlms.KeyTypeOf(c) != t {
		return nil, refusal{fmt.Errorf("the meter returned a %v certificate of %v instead", dlms.KeyTypeOf(c), c.Subject())}
	}
	return c, nil
}
