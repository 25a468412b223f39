# A meter built on Gurux's Java or .NET library.
# Source: recorded exchanges with gurux.dlms.java (a01dbc8) and Gurux.DLMS.Net (bd81e36).
# The libraries use invocation counters twice, which weakens the keys.
dialect: gurux
reuses_counters: true
# They allow one mechanism for each client address. The recorded meters took
# signatures at address 2, but each application chooses its own addresses.
signing_address: 2
