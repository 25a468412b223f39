package dlms

import (
	"reflect"
	"testing"
	"time"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/axdr"
	"github.com/dlmsca/dlmsca/dlms/internal/setup"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

const modelFile = "\uFEFF---\r\nmax_pdu:\u00A01024\n" + `# An optical port
suite: gost
Mechanism: streebog
protection: [authenticated, signed]
client-address: 0x11
physical_address: 017
hdlc_address_size: 4
security_setup: 0-0:43.0.1*255
association_object: 0000280003FF
counter_object: none
sign_hls: yes
timeout: 1m30s
`

func TestLoadModel(t *testing.T) {
	got, want := NewModel(Suite1), NewModel(Suite9)
	want.Mechanism, want.Protection, want.SignHLS = new(HLSStreebog), Authenticated|Signed, true
	want.ClientAddress, want.PhysicalAddress, want.AddressSize = 17, 17, 4
	want.SecuritySetup[4], want.Association[4], want.CounterObject = 1, 3, ObjectName{}
	want.Timeout = 90 * time.Second
	if err := got.Load([]byte(modelFile)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v\nwant %+v", got, err, want)
	}
}

func TestBadModels(t *testing.T) {
	for file, want := range map[string]string{
		"":                                "no settings",
		"```yaml\nsuite: 2":               "not valid YAML",
		"- suite":                         "not a meter model",
		"suite: 2\nclient_port: 1":        `line 2: client_port: "client_port" is not a setting`,
		"max_pdu: 128\nmax-pdu: 256":      "line 2: max_pdu is set twice",
		"max_pdu: 12":                     "from 32 to 65535",
		"max_pdu:":                        "it has no value",
		"timeout: 30":                     "with a unit",
		"security_setup: 0.0.43.0.0":      "six numbers",
		"security_setup: 0.0.43.0.0.256":  "six numbers",
		"ciphering: glo":                  "service-specific, general-glo",
		"suite: 2\n---\nmax_pdu: 128":     "more than one YAML document",
		"dedicated_key: {unless: signed}": "false, true",
	} {
		m := NewModel(Suite1)
		if testenv.WantError(t, m.Load([]byte(file)), want); !reflect.DeepEqual(m, NewModel(Suite1)) {
			t.Errorf("%q changed the model", file)
		}
	}
}

func FuzzModel(f *testing.F) {
	f.Add([]byte(modelFile))
	f.Fuzz(func(t *testing.T, file []byte) {
		m := NewModel(Suite1)
		if m.Load(file) == nil && (m.Timeout <= 0 || m.MaxPDU == 0) {
			t.Errorf("%q gave %+v", file, m)
		}
	})
}

func FuzzSecuritySetupValues(f *testing.F) {
	name := cert.NewName(cert.NewAttribute(cert.OIDCommonName(), "4D4D4D0000BC614E")).Raw()
	f.Add(axdr.Array(setup.Info{Serial: []byte{2, 1, 5}, Issuer: []byte("CN=CA"), Subject: name}.Data()).Encode())
	f.Add(setup.ID{Type: 1}.Data().Encode())
	f.Add(setup.KeysData(setup.Key{ID: 3, Data: []byte{1}}).Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		value, err := axdr.ParseData(b)
		if err != nil {
			return
		}
		_, _ = setup.ParseKeys(value)
		if id, err := setup.ParseID(value); err == nil {
			if again, err := setup.ParseID(id.Data()); err != nil || !reflect.DeepEqual(again.Data().Encode(), id.Data().Encode()) {
				t.Errorf("%+v became %+v, %v", id, again, err)
			}
		}
		infos, _ := setup.ParseInfos(value)
		for _, info := range infos {
			newStoredCertificate(info).bySerial().Data().Encode()
		}
	})
}
