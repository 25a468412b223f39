# Indian IS 15959 part 2, the meter reader.
# Source: pydlms, which cites table 2 of the standard, and Gurux's object list for
# India. The two agree. Not tried on a meter.
suite: 0
mechanism: lls
protection: encrypted
client_address: 32
security_setup: 0.0.43.0.2.255
counter_object: 0.0.43.1.2.255
