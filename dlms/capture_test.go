package dlms

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/cert"
	"github.com/dlmsca/dlmsca/dlms/internal/apdu"
	"github.com/dlmsca/dlmsca/dlms/internal/sectest"
	"github.com/dlmsca/dlmsca/internal/test/testenv"
	"github.com/dlmsca/dlmsca/systitle"
)

// A meter's push, and the same in frames of each kind.
const (
	pushPlain = "0F0000000100020209060000190900FF0600001234"
	pushHead  = "DB 08 54 53 54 00 00 00 0A 01 26 30 00 00 00 07 18 A8 6D CC 8D B8 43 3C"
	pushTail  = "7E 75 15 EE 6B 2D 98 62 B3 DE 28 CD 78 C9 E8 72 96 44 7E 09 6C 8F 6C 60 DA"
	push      = pushHead + " " + pushTail
	hdlcHead  = "7E A0 3E CE FF 03 13 3E 99 E6 E7 00 " + pushHead
	hdlcTail  = pushTail + " 67 28 7E"
	hdlcPush  = hdlcHead + " " + hdlcTail
	block1    = "7E A0 2C CE FF 03 13 F6 3B E6 E7 00 E0 40 00 01 00 00 18 " + pushHead + " F0 67 7E"
	block2    = "7E A0 2A CE FF 03 13 6E 00 E0 C0 00 02 00 00 19 " + pushTail + " F4 45 7E"
	mbus1     = "68 19 19 68 53 FF 00 01 67 DB 08 54 53 54 00 00 00 0A 01 1A 20 00 00 00 08 E0 EB 80 47 77 16"
	mbus2     = "68 16 16 68 53 FF 11 01 67 AB D1 61 8B 49 EE 83 0C B3 21 32 FA B4 6D 59 F2 96 FB 16"
)

func pushOptions() OpenOptions {
	return OpenOptions{Secrets: Secrets{GUEK: bytes.Repeat([]byte{0x11}, 16), GAK: bytes.Repeat([]byte{0x33}, 16)}}
}

func pushCaptures(t testing.TB) map[string]string {
	raw := testenv.Hex(t, hdlcPush)
	packed := strings.ReplaceAll(hdlcPush, " ", "")
	return map[string]string{
		"binary":                 string(raw),
		"time":                   "01:25:16 " + hdlcPush,
		"time before colons":     "01:25:16 " + strings.ReplaceAll(hdlcPush, " ", ":"),
		"time on its own line":   "12:00:01\n" + hdlcPush,
		"date and time":          "24.12.2026 01:25:16,250 " + hdlcPush,
		"ISO time":               "2026-12-24T01:25:16.123+01:00 DEBUG port 1: " + packed,
		"seconds":                "1703440380.1234 " + hdlcPush,
		"counter in brackets":    "[1234] " + hdlcPush,
		"label, then time":       "RX:\t12:00:01.123\t" + hdlcPush,
		"label without a space":  "RX:" + packed,
		"label with a size":      "17 RX 64: " + hdlcPush + " (64 bytes)",
		"size after the bytes":   "RX " + hdlcPush + " (64)",
		"ESPHome":                "\x1b[0;36m[12:00:01][D][uart_debug:114]: <<< " + strings.ReplaceAll(hdlcPush, " ", ":") + "\x1b[0m",
		"CSV":                    "time;direction;data\r\n12:00:01;RX;" + hdlcPush + "\r\n",
		"JSON":                   `{"time":"12:00:01","dir":"rx","data":"` + packed + `"}`,
		"dots":                   strings.ReplaceAll(hdlcPush, " ", "."),
		"C array":                "{0x" + strings.ReplaceAll(hdlcPush, " ", ", 0x") + "}",
		"Cyrillic":               "Приём " + hdlcPush,
		"code page":              "\xcf\xf0\xe8\xb8\xec " + hdlcPush,
		"stray NUL":              "RX: " + hdlcHead + "\x00 " + hdlcTail,
		"hex dump":               hex.Dump(raw),
		"break inside a byte":    packed[:61] + "\n" + packed[61:],
		"frame on two lines":     "12:00:01 RX " + hdlcHead + "\n12:00:01 TX 7EA00703031196B67E\n12:00:02 RX " + hdlcTail,
		"unknown label in parts": "meter: " + hdlcHead + "\nmeter: " + hdlcTail,
		"continuation line":      "RX: " + hdlcHead + "\n    " + hdlcTail,
		"trace":                  "> GET class 64, 0.0.43.0.0.255, index 16\n    sent     (20 bytes, hidden)\n    received " + push + "\n    plain    " + pushPlain + "\n< AARE accepts: PDU size 1024, conformance 0x001C19",
		"trace and a table":      "    received " + push + "\nca  ca  41A2A94B410F929751ABF3D91571E42F  CN=Acme Root CA",
		"comments":               "# key 00112233\n" + push + " // a push",
		"idle flags":             "7E 7E " + hdlcPush + " 7E",
		"after a UA":             "7E A0 12 21 03 73 F7 ED 81 80 06 05 01 80 06 01 80 75 6C 7E\n" + hdlcPush,
		"after a sign-on":        "TX: AF 3F 21 8D 0A\nRX: 2F 47 52 58 35 31 0D 0A\nTX: 06 32 35 32 0D 0A\nRX: " + hdlcPush,
		"blocks in HDLC":         block1 + "\n" + block2,
		"block sent twice":       block1 + block1 + block2,
		"M-Bus":                  mbus1 + "\nE5\n" + mbus2,
		"LLC header":             "E6 E7 00 " + push,
		"wrapper on two lines":   "0001 0001 0010 0031\n" + push,
	}
}

func TestOpenCaptureReadsWhatPeoplePaste(t *testing.T) {
	for name, text := range pushCaptures(t) {
		c, err := OpenCapture([]byte(text), pushOptions())
		if err != nil || len(c.APDUs) != 1 || c.APDUs[0].Err != nil || fmt.Sprintf("%X", c.APDUs[0].Plain) != pushPlain {
			t.Errorf("%s: %+v (%v)", name, c.APDUs, err)
		}
	}
}

func TestOpenCaptureReadsLongMBusFrames(t *testing.T) {
	plain := slices.Concat(testenv.Hex(t, "0F 00000001 00 09 820100"), make([]byte, 256))
	body := append(testenv.Hex(t, "53 FF 10 01 67"), plain...)
	var sum byte
	for _, b := range body {
		sum += b
	}
	frame := slices.Concat([]byte{0x68, byte(len(body)), byte(len(body)), 0x68}, body, []byte{sum, 0x16})
	opened, err := Open(frame, OpenOptions{})
	if err != nil || !bytes.Equal(opened.Plain, plain) {
		t.Errorf("opens to %X (%v)", opened.Plain, err)
	}
}

// After damage, the APDU on the next line still opens.
func TestOpenCaptureReportsDamageAndGoesOn(t *testing.T) {
	for damaged, want := range map[string]string{
		hdlcHead:                                 "HDLC frame is truncated",
		strings.Replace(hdlcPush, "54", "55", 1): "its checksum is wrong",
		strings.Replace(hdlcPush, "54", "5O", 1): "line 1, column 48: not a hex digit",
		strings.Replace(hdlcPush, "54", "5", 1):  "odd number of digits",
		strings.Replace(mbus1, "54", "55", 1):    "M-Bus frame is truncated, or its checksum is wrong",
		"68 03 03 68 53 FF 72 C4 16":             "CI field 72",
		mbus1:                                    "give all its segments",
		mbus2:                                    "give all its segments",
		block1:                                   "its last block is missing",
		pushHead:                                 "general-glo-ciphering: the data ends too soon",
		"0001 0001 0010 0032 " + push:            "the length in the wrapper header",
		"0001 0001 0010 0000":                    "the frame holds no APDU",
		"55 AA 55":                               "no xDLMS APDU begins with 55",
		"C0 01 00":                               "not a well-formed APDU",
	} {
		o := pushOptions()
		o.AllowMalformed = true
		c, err := OpenCapture([]byte("RX: "+damaged+"\nRX: 0001 0001 0010 0031 "+push), o)
		if err != nil || len(c.APDUs) != 2 {
			t.Errorf("%s: %+v (%v)", damaged, c.APDUs, err)
			continue
		}
		slices.SortFunc(c.APDUs, func(a, b CapturedAPDU) int { return a.Line - b.Line })
		testenv.WantError(t, c.APDUs[0].Err, want)
		if c.APDUs[0].Plain != nil || c.APDUs[1].Err != nil {
			t.Errorf("%s: %+v", damaged, c.APDUs)
		}
	}
}

func TestOpenUnverified(t *testing.T) {
	o := pushOptions()
	o.Secrets.GAK = nil
	o.Unverified = true
	opened, err := Open(testenv.Hex(t, push), o)
	sectest.Check(t, err)
	if fmt.Sprintf("%X", opened.Plain) != pushPlain || opened.Protection != Encrypted || opened.Layers[0].Checks() != nil {
		t.Errorf("opens as %+v", opened)
	}
	o.Require = Authenticated
	_, err = Open(testenv.Hex(t, push), o)
	testenv.WantError(t, err, "the policy demands authenticated")
	o.Require = 0
	o.Secrets.GUEK = make([]byte, 16)
	_, err = Open(testenv.Hex(t, push), o)
	testenv.WantError(t, err, "it does not decrypt to the expected kind of APDU")
}

// The titles, challenges and answers are those of the Green Book's table 43.
func TestConversationLearnsFromTheAssociation(t *testing.T) {
	client := systitle.Title(testenv.Hex(t, "4D4D4D0000000001"))
	server := systitle.Title(testenv.Hex(t, "4D4D4D0000BC614E"))
	secrets := Secrets{GUEK: testenv.Hex(t, "000102030405060708090A0B0C0D0E0F"), GAK: testenv.Hex(t, "D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF")}
	dedicated := bytes.Repeat([]byte{0x5A}, 16)
	counter := uint32(100)
	protected := func(sender systitle.Title, key KeySource, plain []byte) []byte {
		counter++
		b, err := Protect(plain, ProtectOptions{
			Title: sender, Secrets: secrets, Dedicated: dedicated,
			Layers:      []Layer{{Key: key, Protection: Authenticated | Encrypted}},
			NextCounter: func() (uint32, error) { return counter, nil },
		})
		sectest.Check(t, err)
		return b
	}
	initiate := apdu.Initiate{DedicatedKey: dedicated, Version: apdu.Version}
	aarq := apdu.AARQ{Party: apdu.Party{
		Context: apdu.CipheredContext, Title: client[:], Mechanism: byte(HLSGMAC), Value: []byte("K56iVagY"),
		User: protected(client, UnicastKey, initiate.MarshalRequest()),
	}}
	aare := apdu.AARE{Party: apdu.Party{
		Context: apdu.CipheredContext, Title: server[:], Mechanism: byte(HLSGMAC), Value: []byte("P6wRJ21F"),
		User: protected(server, UnicastKey, initiate.MarshalResponse()),
	}}
	const pass3 = "C301C1 000F 0000280000FF 01 01 0911 10 00000001 1A52FE7DD3E72748973C1E28"
	const pass4 = "C701C1 00 01 00 0911 10 01234567 FE1466AFB3DBCD4F9389E2B7"
	open := func(messages ...[]byte) []CapturedAPDU {
		var log []byte
		for _, m := range messages {
			log = fmt.Appendf(log, "%X\n", m)
		}
		c, err := OpenCapture(log, OpenOptions{Secrets: secrets})
		sectest.Check(t, err)
		return c.APDUs
	}
	request := protected(client, DedicatedKey, testenv.Hex(t, pass3))
	reply := protected(server, DedicatedKey, testenv.Hex(t, pass4))
	for i, a := range open(aarq.Marshal(), aare.Marshal(), request, reply) {
		if a.Err != nil || a.From != []string{"client", "server"}[i%2] || i >= 2 && (a.HLS == nil || a.HLS.Err != nil) {
			t.Errorf("APDU %d: %+v, HLS %+v", i+1, a, a.HLS)
		}
	}

	wrong := protected(server, DedicatedKey, testenv.Hex(t, strings.Replace(pass4, "FE14", "FE15", 1)))
	if last := open(aarq.Marshal(), aare.Marshal(), request, wrong)[3]; last.Err != nil || !errors.Is(last.HLS.Err, ErrVerify) {
		t.Errorf("a wrong answer gives %v and %v", last.Err, last.HLS.Err)
	}
	if notes := open(aarq.Marshal(), aare.Marshal(), request)[1].Notes; len(notes) != 1 || !strings.Contains(notes[0], "not confirmed") {
		t.Errorf("without pass 4 the notes are %q", notes)
	}

	// The next association does not inherit the dedicated key.
	next := aarq
	next.User = protected(client, UnicastKey, apdu.Initiate{Version: apdu.Version}.MarshalRequest())
	testenv.WantError(t, open(aarq.Marshal(), aare.Marshal(), next.Marshal(), aare.Marshal(), request)[4].Err, "dedicated")
}

// Two of the traces agree a guek, which no reader can learn. Their APDUs under
// that key must open once it is given.
func TestOpenPeersConversations(t *testing.T) {
	agreed := map[string]string{
		"java-client-setup-ecdsa-agreement-signing.txt": "6D56318F20B97252DBC8061B5AA510A9",
		"java-meter-key-agreement.txt":                  "E722A832FE097C73DF4EBC94344F46B8",
	}
	var certs []*cert.Certificate
	for _, path := range testenv.CorpusFiles(t, "peers/keys/*.pem") {
		found, err := cert.Decode(testenv.ReadFile(t, path))
		sectest.Check(t, err)
		certs = append(certs, found...)
	}
	type counts struct{ traces, apdus, protected, underAgreedKey, malformed, answers int }
	var got counts
	for _, path := range testenv.CorpusFiles(t, "peers/*-*.txt") {
		name := filepath.Base(path)
		keyFile := "gb.yaml"
		if strings.Contains(name, "suite2") {
			keyFile = "gb2.yaml"
		}
		keys, err := ParseKeyFile(testenv.ReadFile(t, testenv.Corpus(t, "peers/keys", keyFile)))
		sectest.Check(t, err)
		o := OpenOptions{Secrets: keys.Secrets, Certificates: certs, Dialect: DialectGurux}
		first, err := OpenCapture(testenv.ReadFile(t, path), o)
		sectest.Check(t, err)
		second := first
		if agreed[name] != "" {
			o.Secrets.GUEK = testenv.Hex(t, agreed[name])
			second, err = OpenCapture(testenv.ReadFile(t, path), o)
			sectest.Check(t, err)
		}
		got.traces++
		for i, a := range first.APDUs {
			got.apdus++
			if a.Err != nil && second.APDUs[i].Err == nil {
				testenv.WantError(t, a.Err, "the key that was agreed earlier")
				got.underAgreedKey++
				a = second.APDUs[i]
			}
			switch {
			case a.Err != nil && strings.HasPrefix(name, "openspodes") && strings.Contains(a.Err.Error(), "malformed release"):
				got.malformed++
			case a.Err != nil:
				t.Errorf("%s, line %d: %v", name, a.Line, a.Err)
			case len(a.Layers) > 0:
				got.protected++
			case a.Plain != nil && !a.ProtectionOptional:
				t.Errorf("%s, line %d: %s lacks protection", name, a.Line, a.Name)
			}
			if a.HLS != nil {
				got.answers++
				if a.HLS.Err != nil {
					t.Errorf("%s, line %d: %v", name, a.Line, a.HLS.Err)
				}
			}
		}
	}
	if want := (counts{traces: 32, apdus: 1898, protected: 1438, underAgreedKey: 25, malformed: 1, answers: 148}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func FuzzOpenLog(f *testing.F) {
	for _, text := range pushCaptures(f) {
		f.Add([]byte(text))
	}
	f.Add([]byte("C> 601DA109060760857405080101BE10040E01000000065F1F0400621E5DFFFF\nC> C301C1000F0000280000FF01010900\nS> C701C10001000900"))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := OpenCapture(data, OpenOptions{})
		if err == nil && len(c.APDUs) == 0 {
			t.Error("no APDU and no error")
		}
		for _, a := range c.APDUs {
			if a.Err != nil && a.Plain != nil || a.Protection != 0 || a.HLS != nil && a.HLS.Err == nil {
				t.Errorf("without a key: %+v", a)
			}
			if a.Plain != nil && len(a.Layers) == 0 && (a.Name == "" || a.Malformed) {
				t.Errorf("%X is called plain", a.Plain)
			}
		}
	})
}
