// Package dlms implements the security of DLMS/COSEM, in the security suites
// 0, 1 and 2 of the Green Book and 8 and 9 of R 1323565.1.032.
//
// Start with [Open], which checks and removes the protection of an APDU, and
// [Protect], which applies it. [ReadKeyFile] reads a meter's symmetric keys.
//
// [Dial] associates with a meter, over the TCP wrapper or HDLC, and returns a
// [Client] for its Security setup object. A [Model] holds what differs between
// makes of meter, and [Counters] keeps invocation counters from repeating.
// [Probe] finds a meter's Model, and a [Value] holds the value of any attribute.
//
// Nothing here has been tried against a physical meter.
package dlms
