package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/dlmsca/dlmsca/internal/test/testenv"
)

// inFolder returns a function that runs dlmsca in this process on a PKI in dir,
// where "@name" is a file there. It returns the status and standard error.
func inFolder(t *testing.T, dir string) func(line string) (int, string) {
	return func(line string) (int, string) {
		args := append(strings.Fields(line), "--dir", "@pki")
		for i, arg := range args {
			if name, ok := strings.CutPrefix(arg, "@"); ok {
				args[i] = filepath.Join(dir, name)
			}
		}
		var stdout, stderr bytes.Buffer
		return run(t.Context(), args, nil, &stdout, &stderr), stderr.String()
	}
}

var opensslKeys = map[string]string{
	"p256": "-algorithm EC -pkeyopt ec_paramgen_curve:P-256",
	"p384": "-algorithm EC -pkeyopt ec_paramgen_curve:P-384",
	"gost": "-algorithm gost2012_256 -pkeyopt paramset:TCB",
}

// OpenSSL makes the requests; OpenSSL, GnuTLS and zlint judge the results.
func TestOthersAcceptEveryProfileInEverySuite(t *testing.T) {
	for _, pair := range [][2]string{{"p256", "p256"}, {"p384", "p384"}, {"gost", "gost"}, {"p384", "p256"}} {
		t.Run(pair[1]+" under "+pair[0], func(t *testing.T) {
			t.Parallel()
			openssl, certtool := testenv.OpenSSL(t), testenv.NewTool(t, "certtool")
			certtool.Dir = openssl.Dir
			dlmsca := func(format string, args ...any) {
				t.Helper()
				if status, stderr := inFolder(t, openssl.Dir)(fmt.Sprintf(format, args...)); status != 0 {
					t.Fatalf(format+": "+stderr, args...)
				}
			}
			dlmsca("init --name Acme --no-passphrase --suite %s", pair[0])
			files := []string{"pki/certs/root.pem", "pki/certs/sub.pem"}
			for i, template := range []string{"meter-datasign", "meter-keyagree", "meter-tls", "client-datasign", "client-keyagree", "client-tls"} {
				openssl.Run(strings.Fields("genpkey -out key.pem " + opensslKeys[pair[1]])...)
				openssl.Run("req", "-new", "-key", "key.pem", "-subj", fmt.Sprintf("/CN=4D4D4D%010d", i), "-out", "r.csr")
				dlmsca("issue @r.csr --template %s --out @%[1]s.pem", template)
				files = append(files, template+".pem")
			}
			for i, file := range files {
				openssl.Run("verify", "-x509_strict", "-check_ss_sig", "-CAfile", files[0], "-untrusted", files[1], file)
				chain := openssl.Read(file)
				if i > 1 {
					chain = append(chain, openssl.Read(files[1])...)
				}
				if out := certtool.RunBoth("--verify", "--load-ca-certificate", files[0], "--infile", openssl.Write("chain.pem", chain)); !strings.Contains(out, "output: Verified. The certificate is trusted") {
					t.Errorf("GnuTLS on %s: %s", file, out)
				}
			}

			dlmsca("revoke @%s --reason keyCompromise --invalid-since 2026-01-01", files[2])
			dlmsca("crl --out @sub.crl")
			dlmsca("crl --ca root --out @root.crl")
			for crl, issuer := range map[string]string{"root.crl": files[0], "sub.crl": files[1]} {
				if out := certtool.RunBoth("--verify-crl", "--load-ca-certificate", issuer, "--infile", crl); !strings.Contains(out, "Verified. The certificate is trusted") {
					t.Errorf("GnuTLS on %s: %s", crl, out)
				}
			}
			withCRLs := strings.Fields("verify -crl_check_all -CRLfile sub.crl -CRLfile root.crl -CAfile " + files[0] + " -untrusted " + files[1])
			openssl.Run(append(withCRLs, files[3])...)
			if out, err := openssl.Try(append(withCRLs, files[2])...); err == nil || !bytes.Contains(out, []byte("certificate revoked")) {
				t.Errorf("OpenSSL on the revoked certificate: %s", out)
			}
			if pair[0] != "gost" {
				zlint(t, openssl.Dir, append(files, "root.crl", "sub.crl"))
			}
		})
	}
}

func zlint(t *testing.T, dir string, files []string) {
	tool := testenv.NewTool(t, "zlint")
	tool.Dir = dir
	results := json.NewDecoder(bytes.NewReader(tool.Run(append([]string{"-includeSources", "RFC5280,RFC5480"}, files...)...)))
	for _, file := range files {
		var lints map[string]struct{ Result string }
		if err := results.Decode(&lints); err != nil || len(lints) == 0 {
			t.Fatalf("zlint on %s: %v", file, err)
		}
		for name, lint := range lints {
			if lint.Result == "error" || lint.Result == "fatal" {
				t.Errorf("zlint on %s: %s", file, name)
			}
		}
	}
}

func TestEveryGuruxRequestIsIssued(t *testing.T) {
	t.Parallel()
	for _, file := range testenv.CorpusFiles(t, "gurux/*.csr.*") {
		dir := t.TempDir()
		dlmsca := inFolder(t, dir)
		dlmsca("init --name Acme --no-passphrase --suite p384")
		var stdout, stderr bytes.Buffer
		status := run(t.Context(), []string{"issue", file, "--template", "meter-datasign", "--dir", filepath.Join(dir, "pki")}, nil, &stdout, &stderr)
		wantStatus, want := 0, "issued "
		if strings.Contains(file, "wrong-curve-oid") {
			wantStatus, want = 1, "wrong curve OID: the key is a P-384 point but is labelled P-256"
		} else if strings.Contains(file, "negative") {
			want = "warning: "
		}
		if status != wantStatus || !strings.Contains(stderr.String(), want) {
			t.Errorf("%s: status %d: %s", filepath.Base(file), status, &stderr)
		}
	}
}
