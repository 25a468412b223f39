# Indian IS 15959 part 2, the utility settings client.
# Source: pydlms, which cites table 2 of the standard, and Gurux's object list for
# India. The two agree. Not tried on a meter.
# The standard names no HLS mechanism. Meters use number 2, which is weak.
suite: 0
mechanism: aes-ecb
protection: authenticated,encrypted
client_address: 48
security_setup: 0.0.43.0.3.255
counter_object: 0.0.43.1.3.255
