// Package signing holds the CAs' private keys, and signs only what lint has
// approved. No other part of the engine sees a key.
package signing
