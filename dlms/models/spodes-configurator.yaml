# Russian SPODES, the configurator.
# Source: one manufacturer's meter descriptions in DlmsSPODES. Not tried on a meter.
# Mechanism 2 is weak, and nothing is ciphered. Not every meter has a Security setup.
suite: 0
mechanism: aes-ecb
protection: none
client_address: 48
security_setup: 0.0.43.0.2.255
counter_object: 0.0.43.1.2.255
