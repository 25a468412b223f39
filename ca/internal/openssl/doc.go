// Package openssl reads the folder of a CA that "openssl ca" or easy-rsa has run:
// its index.txt, certificates and CRLs. It writes nothing.
package openssl
