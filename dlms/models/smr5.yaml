# Dutch SMR 5.x, the management client.
# Source: GXF (Open Smart Grid Platform) alone. Not tried on a meter.
suite: 0
mechanism: gmac
protection: authenticated,encrypted
client_address: 1
security_setup: 0.0.43.0.0.255
counter_object: 0.0.43.1.0.255
