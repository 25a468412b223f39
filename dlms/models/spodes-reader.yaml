# Russian SPODES, the reader.
# Source: DlmsSPODES and esphome-dlms-cosem, which agree. Not tried on a meter.
# The password is sent in the clear, and nothing is ciphered.
suite: 0
mechanism: lls
protection: none
client_address: 32
counter_object: none
