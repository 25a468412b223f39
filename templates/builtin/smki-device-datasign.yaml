description: A UK device's signing key
profile: smki-device-datasign
meter: true
validity: indefinite
backdate: 1h
key_id_method: 2
subject: {empty: true}
# The hwType that the request asks for. A template of your own may fix an OID.
hardware_type: request
