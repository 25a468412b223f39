// Package gbcs builds and reads the messages with which a party manages the
// certificates of a smart meter in Great Britain: the use cases CS02a to CS02g of the
// Great Britain Companion Specification (GBCS).
//
// [Build] signs a [Command], and [Read] verifies and decodes a command, a response or
// an alert. Neither sends anything: messages reach a device through the access control
// broker. For the header and the encrypted items of other messages, use dlms.Open.
package gbcs
