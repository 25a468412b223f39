package bulkverify

import (
	"bufio"
	"compress/bzip2"
	"crypto"
	_ "crypto/sha1" // for crypto.Hash.New
	"fmt"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// readSigVer returns NIST's CAVP vectors for ECDSA from Go's own test data, by curve.
func readSigVer(t *testing.T) map[*Curve][]testCase {
	root, err := exec.Command(testenv.Program(t, "go"), "env", "GOROOT").Output()
	if err != nil {
		t.Fatal(err)
	}
	path := filepath.Join(strings.TrimSpace(string(root)), "src/crypto/ecdsa/testdata/SigVer.rsp.bz2")
	file, err := os.Open(path)
	if err != nil {
		testenv.Missing(t, path)
	}
	defer file.Close()

	curveNames := map[string]*Curve{"P-256": P256(), "P-384": P384()}
	hashes := map[string]crypto.Hash{
		"SHA-1": crypto.SHA1, "SHA-224": crypto.SHA224, "SHA-256": crypto.SHA256, "SHA-384": crypto.SHA384, "SHA-512": crypto.SHA512,
	}
	cases := map[*Curve][]testCase{}
	values := map[string]string{}
	number := func(name string) *big.Int { return new(big.Int).SetBytes(testenv.Hex(t, values[name])) }
	var curveName, hashName string
	lines := bufio.NewScanner(bzip2.NewReader(file))
	for lines.Scan() {
		line := strings.TrimSpace(lines.Text())
		if strings.HasPrefix(line, "[") {
			curveName, hashName, _ = strings.Cut(strings.Trim(line, "[]"), ",")
		}
		name, value, _ := strings.Cut(line, " = ")
		values[name] = value
		c := curveNames[curveName]
		if name != "Result" || c == nil {
			continue
		}
		hash := hashes[hashName].New()
		hash.Write(testenv.Hex(t, values["Msg"]))
		e := new(big.Int).SetBytes(hash.Sum(nil)[:min(hash.Size(), c.size)])
		want := invalid
		if strings.HasPrefix(value, "P") {
			want = valid
		}
		claim := c.claim(&affine{number("Qx"), number("Qy")}, e, number("R"), number("S"))
		cases[c] = append(cases[c], testCase{fmt.Sprint(hashName, " ", value), claim, want})
	}
	if err := lines.Err(); err != nil {
		t.Fatal(err)
	}
	return cases
}

func TestNISTVectors(t *testing.T) {
	vectors := readSigVer(t)
	if len(vectors[P256()]) != 75 || len(vectors[P384()]) != 75 {
		t.Fatalf("read %d and %d vectors, want 75 of each", len(vectors[P256()]), len(vectors[P384()]))
	}
	eachImplementation(t, func(t *testing.T, v *verifier) {
		cases := vectors[v.curve]
		if v.curve.isGOST {
			return // NIST has none.
		}
		checkCases(t, v, nil, cases)
		// A table for each key would take too long.
		for _, c := range cases[:5] {
			checkCases(t, v, c.claim.Key, []testCase{c})
		}
	})
}
