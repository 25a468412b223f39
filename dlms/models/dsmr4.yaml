# Dutch DSMR 4.2.2, the management client.
# Source: pydlms, which cites the P3 companion standard (2.1, 3.2 and 5.1), and
# GXF (Open Smart Grid Platform). The two agree. Not tried on a meter.
# The profile also allows the mechanisms md5 and sha1.
suite: 0
mechanism: gmac
protection: authenticated,encrypted
client_address: 1
security_setup: 0.0.43.0.0.255
counter_object: none
