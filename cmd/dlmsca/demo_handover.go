package main

import (
	"crypto/rand"
	"os"

	"github.com/dlmsca/dlmsca/keys"
)

// runHandover follows docs/handover.md. The two companies' files have their names as prefixes.
func (d *demo) runHandover(suite keys.Suite) {
	const (
		station = "4D4D4D0000000001"
		client  = "5554490000000001"

		acmeVault    = "--vault acme.vault --vault-passphrase-file acme-vault.txt"
		utilityVault = "--vault utility.vault --vault-passphrase-file utility-vault.txt"
		rack         = "--list rack.csv --counters counters --client-title " + station + " " + acmeVault
		fleet        = "--list rack.csv --counters counters --client-title " + client + " " + utilityVault
		stationKey   = "--key acme-station.key --cert acme-station.pem"
	)
	d.comment("The manufacturer has a PKI, a vault and a station. Real keys get a passphrase.")
	d.setUpCompany("acme", "Acme", suite)
	d.issueClient("acme", "station", "datasign", station, suite)

	d.comment("Five blank meters come off the line, all with the same keys.")
	d.run(0, "meter newkeys --suite %d --out line.yaml", suite)
	d.startMeter("meter simulate --listen tcp://127.0.0.1:0 --title 4D4D4D0000000100 --count 5 --anchor acme/certs/root.pem --keys line.yaml --list rack.csv")
	d.awaitFile("rack.csv")

	d.comment("They get certificates, and then keys of their own, which only the vault holds.")
	d.run(0, "meter personalise %s --dir acme --lot demo --client-cert acme-station.pem", rack)
	d.run(0, "meter rekey all %s --dir acme %s --yes", rack, stationKey)

	d.comment("The operator has its own PKI and vault, a client, and a key for receiving shipments.")
	d.setUpCompany("utility", "Utility", suite)
	d.issueClient("utility", "client", "datasign", client, suite)
	d.issueClient("utility", "receiving", "keyagree", client, suite)

	d.comment("The meters trust only the manufacturer's root, so that root certifies the operator's Sub-CA.")
	d.run(0, "ca request sub --dir utility --out utility-sub.csr")
	d.run(0, "issue utility-sub.csr --dir acme --ca root --template sub-ca --out cross.pem")

	d.comment("The lot's keys and certificates travel in one signed and encrypted file.")
	d.run(0, "shipment export --dir acme %s --lot demo %s --to utility-receiving.pem --out demo.xml", acmeVault, stationKey)
	d.run(0, "shipment import demo.xml --dir utility %s --signer acme-station.pem --anchor acme/certs/root.pem --key utility-receiving.key", utilityVault)

	d.comment("The operator gives the meters new key pairs, certificates and keys, and removes the manufacturer's.")
	d.run(0, "meter takeover %s --dir utility --key utility-client.key --cert utility-client.pem --cross-cert cross.pem --report takeover.csv --yes", fleet)
	d.run(0, "vault list %s", utilityVault)

	d.comment("The manufacturer's keys no longer open the meters, and it revokes its certificates.")
	d.run(1, "meter certs %s", rack)
	d.run(0, "revoke --dir acme --from takeover.csv --reason superseded --yes")
}

// setUpCompany creates a PKI in the folder dir, and a vault with a random passphrase.
func (d *demo) setUpCompany(dir, name string, suite keys.Suite) {
	d.run(0, "init --dir %s --name %s --suite %d --policy 1.3.6.1.4.1.32473.1 --no-passphrase", dir, name, suite)
	if d.err == nil {
		d.err = os.WriteFile(dir+"-vault.txt", []byte(rand.Text()+"\n"), 0o600)
	}
	d.run(0, "vault init --vault %[1]s.vault --vault-passphrase-file %[1]s-vault.txt", dir)
}

// issueClient writes the key DIR-NAME.key and its certificate DIR-NAME.pem.
func (d *demo) issueClient(dir, name, profile, title string, suite keys.Suite) {
	file := dir + "-" + name
	d.run(0, "keygen --suite %d --out %s.key --no-passphrase", suite, file)
	d.run(0, "csr --key %[1]s.key --title %[2]s --out %[1]s.csr", file, title)
	d.run(0, "issue %[1]s.csr --dir %[2]s --template client-%[3]s --out %[1]s.pem", file, dir, profile)
}
