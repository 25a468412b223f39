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
	listed []dlms.StoredCertificate // as listed on arrival
	// exported has what exportListed returned, by the index in held.
	exported map[int]*cert.Certificate
}

// connect associates, and reads the meter's title and list of certificates.
func connect(ctx context.Context, config dlms.Config) (_ *session, err error) {
	v := &session{exported: map[int]*cert.Certificate{}}
	if v.client, err = dlms.Dial(ctx, config); err != nil {
		return nil, err
	}
	v.title, err = v.client.ReadTitle(ctx)
	if err = inStep(err, "read the title"); err == nil {
		v.listed, err = v.client.Certificates(ctx)
		err = inStep(err, "list the certificates")
	}
	if err != nil {
		v.close()
		return nil, err
	}
	return v, nil
}

// close hangs up. A failed release undoes nothing, so it is no error.
func (v *session) close() { _ = v.client.Close() }

func (v *session) holds(c *cert.Certificate) bool {
	return slices.ContainsFunc(v.listed, func(s dlms.StoredCertificate) bool { return s.Is(c) })
}

// exportListed returns held[i], or nil if the meter does not export it.
func (v *session) exportListed(ctx context.Context, i int) (*cert.Certificate, error) {
	if c, done := v.exported[i]; done {
		return c, nil
	}
	listed := v.listed[i]
	c, err := v.client.ExportCertificate(ctx, listed.ID())
	if err != nil && !errors.Is(err, dlms.ErrRefused) {
		return nil, inStep(err, "export the certificate of %s", listed.Subject)
	}
	if err != nil || !listed.Is(c) {
		c = nil
	}
	v.exported[i] = c
	return c, nil
}

// ownCertificate exports the meter's certificate of a type. It is nil if there is none.
func (v *session) ownCertificate(ctx context.Context, t dlms.KeyType) (*cert.Certificate, error) {
	var listed []dlms.StoredCertificate
	for _, s := range v.listed {
		if s.Entity == dlms.MeterEntity && s.Type == t {
			listed = append(listed, s)
		}
	}
	if len(listed) == 0 {
		return nil, nil
	}
	if len(listed) > 1 {
		// The meter has kept older certificates, and only it knows which is in use.
		c, err := v.exportOwn(ctx, dlms.ByEntity(dlms.MeterEntity, t, v.title), t)
		if !errors.Is(err, dlms.ErrRefused) && !isRefusal(err) {
			return c, err
		}
	}
	return v.exportOwn(ctx, listed[len(listed)-1].ID(), t)
}

func (v *session) exportOwn(ctx context.Context, id dlms.CertificateID, t dlms.KeyType) (*cert.Certificate, error) {
	c, err := v.client.ExportCertificate(ctx, id)
	if err != nil {
		return nil, err
	}
	if title, _ := c.Title(); title != v.title || dlms.KeyTypeOf(c) != t {
		return nil, refusal{fmt.Errorf("the meter gives a %v certificate of %v in its place", dlms.KeyTypeOf(c), c.Subject())}
	}
	return c, nil
}
